"""Scores of several methods under several conditions, as a CSV, a table and box plots."""

import csv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hybrid_recon.evaluation.statistics import mann_whitney, paired_t_test, sidak, two_way_anova
from hybrid_recon.formats.files import replacing

_LABELS = {
    "mse": "MSE",
    "nmse": "NMSE (%)",
    "nrmse": "NRMSE (%)",
    "snr": "SNR (dB)",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "rmse": "RMSE",
    "rmse_hu": "RMSE (HU)",
    "bias_hu": "Soft-tissue bias (HU)",
    "insert_error": "Worst insert (%)",
    "curve_error": "Lesion curve error (%)",
    "iodine_error": "Iodine error (%)",
}


@dataclass(frozen=True)
class Score:
    """One method on one case. `condition` is what was varied, such as the mask and the acceleration."""

    case: str
    condition: Mapping[str, str | float]
    method: str
    metrics: Mapping[str, float]

    @property
    def label(self) -> str:
        return " ".join(f"{value:g}×" if isinstance(value, float) else value for value in self.condition.values())


class Comparison:
    """The tests of Liao et al. 2023. Every method must have scored every case; the last is the one on trial."""

    def __init__(self, scores: Sequence[Score]) -> None:
        self._scores = scores
        self._methods = list(dict.fromkeys(score.method for score in scores))
        self._conditions = list(dict.fromkeys(score.label for score in scores))
        self._metrics = list(dict.fromkeys(metric for score in scores for metric in score.metrics))

    def values(self, metric: str) -> list[list[np.ndarray]]:
        """The cases' values, by method and then condition."""
        cells: dict[tuple[str, str], list[float]] = {}
        for score in self._scores:
            cells.setdefault((score.method, score.label), []).append(score.metrics[metric])
        return [[np.array(cells[method, label]) for label in self._conditions] for method in self._methods]

    def write(self, folder: Path) -> None:
        """`metrics.csv`, `summary.md` and `boxplots.png`."""
        with replacing(folder / "metrics.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["case", *self._scores[0].condition, "method", *self._metrics])
            for score in self._scores:
                values = (score.metrics.get(metric, "") for metric in self._metrics)
                writer.writerow([as_text(score.case), *score.condition.values(), score.method, *values])
        with replacing(folder / "summary.md") as path:
            path.write_text(self.table(), "utf-8")
        with replacing(folder / "boxplots.png") as path:
            self._box_plots().savefig(path, dpi=110)

    def table(self) -> str:
        """Markdown: mean ± standard deviation, with the tests."""
        values = {metric: self.values(metric) for metric in self._metrics}
        tests, notes = self._tests()
        header = ["Condition", "Method", *(_LABELS.get(metric, metric) for metric in values), *tests]
        rows = [header]
        for c, condition in enumerate(self._conditions):
            for m, method in enumerate(self._methods):
                cells = [f"{cases[m][c].mean():.4g} ± {_deviation(cases[m][c]):.2g}" for cases in values.values()]
                p_values = ["" if method == self._methods[-1] else _p(test(m, c)) for test in tests.values()]
                rows.append([condition, method, *cells, *p_values])
        caveat = "Slices of one subject are not independent, so these p-values are optimistic."
        return markdown(rows) + f"\n{notes} {caveat}\n"

    def _tests(self) -> tuple[dict[str, Callable[[int, int], float]], str]:
        """Each column of p-values, as a function of the method's and the condition's number; and what they are."""
        psnr = np.array(self.values("psnr"))

        def test(m: int, c: int) -> float:
            return sidak(paired_t_test(psnr[m, c], psnr[-1, c]), (len(psnr) - 1) * psnr.shape[1])

        anova = ", ".join(f"{effect} {_p(p_value)}" for effect, p_value in two_way_anova(psnr).items())
        return {f"p against {self._methods[-1]}": test}, (
            f"Mean ± standard deviation of {psnr.shape[2]} slices. p is from paired t-tests on PSNR with Šidák's "
            f"correction. Two-way repeated-measures ANOVA on PSNR, p: {anova}."
        )

    def _box_plots(self) -> Figure:
        methods, conditions = len(self._methods), len(self._conditions)
        figure = Figure(
            (max(9, 0.5 * methods * conditions), 3.2 * ((len(self._metrics) + 1) // 2)), layout="constrained"
        )
        for number, metric in enumerate(self._metrics, 1):
            axes = figure.add_subplot((len(self._metrics) + 1) // 2, 2, number)
            self._draw_boxes(axes, self.values(metric), [label.replace(" ", "\n") for label in self._conditions])
            logarithmic = "mse" in metric and axes.dataLim.ymax > 0
            axes.set(ylabel=_LABELS.get(metric, metric), yscale="log" if logarithmic else "linear")
        return self._with_legend(figure)

    def _draw_boxes(self, axes: Axes, values: Sequence[Sequence[Any]], labels: Sequence[str]) -> None:
        """`values` holds the cases, by method and then label."""
        for index, cases in enumerate(values if labels else ()):
            axes.boxplot(
                list(cases),
                positions=np.arange(len(labels)) + 0.8 * ((index + 0.5) / len(values) - 0.5),
                widths=0.7 / len(values),
                patch_artist=True,
                boxprops={"facecolor": f"C{index}"},
                medianprops={"color": "black"},
                flierprops={"markersize": 3},
                manage_ticks=False,
            )
        axes.set_xticks(range(len(labels)), labels)
        axes.grid(axis="y", alpha=0.3)

    def _with_legend(self, figure: Figure) -> Figure:
        swatches = [Patch(color=f"C{index}", label=method) for index, method in enumerate(self._methods)]
        figure.legend(handles=swatches, loc="outside upper center", ncols=min(len(swatches), 4), frameon=False)
        return figure


class RankComparison(Comparison):
    """The tests of Ernst et al. Conditions may differ in their number of cases, as regions do."""

    def _tests(self) -> tuple[dict[str, Callable[[int, int], float]], str]:
        def test_of(values: list[list[np.ndarray]]) -> Callable[[int, int], float]:
            return lambda m, c: mann_whitney(values[m][c], values[-1][c])

        tested = [metric for metric in self._metrics if metric != "psnr"]
        counts = sorted({len(cases) for cases in self.values("psnr")[0]})
        slices = " to ".join(map(str, dict.fromkeys((counts[0], counts[-1]))))
        return {f"p, {_LABELS[metric]}": test_of(self.values(metric)) for metric in tested}, (
            f"Mean ± standard deviation of {slices} slices. p is from Mann-Whitney U tests against {self._methods[-1]}."
        )


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its header."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def as_text(name: str) -> str:
    """Keeps a spreadsheet from running a file's name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _deviation(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def _p(value: float) -> str:
    return "n/a" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
