"""Scores of several methods under several conditions, as a CSV, a table and box plots."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hybrid_recon.evaluation.statistics import paired_t_test, sidak, two_way_anova
from hybrid_recon.io.files import replacing

_LABELS = {
    "mse": "MSE",
    "nmse": "NMSE (%)",
    "nrmse": "NRMSE (%)",
    "snr": "SNR (dB)",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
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
    """Every method must have scored every case under every condition. The last method is the one on trial."""

    def __init__(self, scores: Sequence[Score]) -> None:
        self._scores = scores
        self._methods = list(dict.fromkeys(score.method for score in scores))
        self._conditions = list(dict.fromkeys(score.label for score in scores))
        self._metrics = list(scores[0].metrics)

    def values(self, metric: str) -> np.ndarray:
        """(method, condition, case)."""
        cells: dict[tuple[str, str], list[float]] = {}
        for score in self._scores:
            cells.setdefault((score.method, score.label), []).append(score.metrics[metric])
        return np.array([[cells[method, label] for label in self._conditions] for method in self._methods])

    def write(self, folder: Path) -> None:
        """`metrics.csv`, `summary.md` and `boxplots.png`."""
        with replacing(folder / "metrics.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["case", *self._scores[0].condition, "method", *self._metrics])
            for score in self._scores:
                writer.writerow(
                    [_as_text(score.case), *score.condition.values(), score.method, *score.metrics.values()]
                )
        with replacing(folder / "summary.md") as path:
            path.write_text(self.table(), "utf-8")
        with replacing(folder / "boxplots.png") as path:
            self._box_plots().savefig(path, dpi=110)

    def table(self) -> str:
        """Markdown: mean ± standard deviation, with the tests on PSNR."""
        values = {metric: self.values(metric) for metric in self._metrics}
        psnr, on_trial = values["psnr"], self._methods[-1]
        header = ["Condition", "Method", *(_LABELS.get(metric, metric) for metric in values), f"p against {on_trial}"]
        rows = [header, ["---"] * len(header)]
        for c, condition in enumerate(self._conditions):
            for m, method in enumerate(self._methods):
                cells = [f"{array[m, c].mean():.4g} ± {_deviation(array[m, c]):.2g}" for array in values.values()]
                p_value = sidak(paired_t_test(psnr[m, c], psnr[-1, c]), (len(psnr) - 1) * psnr.shape[1])
                rows.append([condition, method, *cells, "" if method == on_trial else _p(p_value)])
        anova = ", ".join(f"{effect} {_p(p_value)}" for effect, p_value in two_way_anova(psnr).items())
        notes = (
            f"Mean ± standard deviation of {psnr.shape[2]} slices. p is from paired t-tests on PSNR with Šidák's "
            f"correction. Two-way repeated-measures ANOVA on PSNR, p: {anova}. Slices of one subject are not "
            "independent, so these p-values are optimistic."
        )
        return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{notes}\n"

    def _box_plots(self) -> Figure:
        methods, conditions = len(self._methods), len(self._conditions)
        figure = Figure((max(9, 0.5 * methods * conditions), 1.6 * len(self._metrics)), layout="constrained")
        for axes, metric in zip(figure.subplots((len(self._metrics) + 1) // 2, 2).flat, self._metrics, strict=False):
            for index, values in enumerate(self.values(metric)):
                axes.boxplot(
                    list(values),
                    positions=np.arange(conditions) + 0.8 * ((index + 0.5) / methods - 0.5),
                    widths=0.7 / methods,
                    patch_artist=True,
                    boxprops={"facecolor": f"C{index}"},
                    medianprops={"color": "black"},
                    flierprops={"markersize": 3},
                    manage_ticks=False,
                )
            axes.set_xticks(range(conditions), [label.replace(" ", "\n") for label in self._conditions])
            axes.set(ylabel=_LABELS.get(metric, metric), yscale="log" if metric.endswith("mse") else "linear")
            axes.grid(axis="y", alpha=0.3)
        swatches = [Patch(color=f"C{index}", label=method) for index, method in enumerate(self._methods)]
        figure.legend(handles=swatches, loc="outside upper center", ncols=min(methods, 4), frameon=False)
        return figure


def _as_text(name: str) -> str:
    """Keeps a spreadsheet from running a file's name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _deviation(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def _p(value: float) -> str:
    return "n/a" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
