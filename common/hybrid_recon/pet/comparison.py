"""The PET tables of Liao et al. 2023, with recovery against the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hybrid_recon.evaluation.comparison import Comparison, markdown
from hybrid_recon.evaluation.free_response import FALSE_SPOTS


class PetComparison(Comparison):
    """Of scores whose conditions are `seconds`, `region` and `diameter_mm`."""

    def table(self) -> str:
        runs = list(dict.fromkeys((score.method, score.condition["seconds"]) for score in self._scores))
        runs.sort(key=lambda run: (self._methods.index(run[0]), -float(run[1])))
        rows = [
            ["Method", "Seconds", "Lesion SUVmax", "Liver SNR", "Liver mean error (%)", "NRMSE (%)", "False hot spots"]
        ]
        for run in runs:
            peaks = self._select(*run, "lesion", "suv_max")
            quartiles = "{:.2f} ({:.2f}, {:.2f})".format(*np.percentile(peaks, [50, 25, 75])) if peaks else ""
            liver = [_mean(self._select(*run, "liver", metric), 2) for metric in ("snr", "mean_error", "nrmse")]
            spots = _mean(self._select(*run, "liver", "false_spots"), 1)
            rows.append([run[0], f"{run[1]:g}", quartiles, *liver, spots])
        parts = [
            markdown(rows)
            + "\nSUVmax is the median, with its quartiles. The liver's SNR is its mean over its deviation.\n"
        ]
        for title, region, metric in (
            ("Lesion peaks, in percent of the true peak", "lesion", "peak_recovery"),
            ("Lesion contrast over the surroundings, in percent of the true image's", "lesion", "contrast_recovery"),
            ("Contrast of the NEMA-like spheres, in percent of the true image's", "sphere", "contrast_recovery"),
        ):
            if sizes := self._sizes(region):
                rows = [["Method", "Seconds", *(f"{size:g} mm" for size in sizes)]]
                rows += [
                    [run[0], f"{run[1]:g}", *(_mean(self._select(*run, region, metric, size), 0) for size in sizes)]
                    for run in runs
                ]
                parts.append(f"{title}:\n\n{markdown(rows)}")
        rows = [["Method", "Seconds", *(f"{count:g}" for count in FALSE_SPOTS)]]
        for run in runs:
            found = (_mean(self._select(*run, "liver", f"found_at_{count:g}"), 0) for count in FALSE_SPOTS)
            rows.append([run[0], f"{run[1]:g}", *found])
        return "\n".join([*parts, f"The percent of lesions found at so many false spots a slice:\n\n{markdown(rows)}"])

    def _sizes(self, region: str) -> list[float]:
        return sorted(
            {float(score.condition["diameter_mm"]) for score in self._scores if score.condition["region"] == region}
        )

    def _select(self, method: str, seconds: object, region: str, metric: str, size: float | None = None) -> list[float]:
        return [
            score.metrics[metric]
            for score in self._scores
            if (score.method, score.condition["seconds"], score.condition["region"]) == (method, seconds, region)
            and metric in score.metrics
            and size in (None, score.condition["diameter_mm"])
        ]

    def _box_plots(self) -> Figure:
        """Recovery by size, for each duration."""
        durations, sizes = (
            list(dict.fromkeys(score.condition["seconds"] for score in self._scores)),
            self._sizes("lesion"),
        )
        figure = Figure((9, 2.6 * len(durations) + 0.5), layout="constrained")
        for number, seconds in enumerate(durations, 1):
            axes = figure.add_subplot(len(durations), 1, number)
            values = [
                [self._select(method, seconds, "lesion", "peak_recovery", size) for size in sizes]
                for method in self._methods
            ]
            self._draw_boxes(axes, values, [f"{size:g} mm" for size in sizes])
            axes.set(ylabel="Peak (% of the truth)", title=f"{seconds:g} s")
        return self._with_legend(figure)


def _mean(values: Sequence[float], digits: int) -> str:
    return f"{np.mean(values):.{digits}f}" if values else ""
