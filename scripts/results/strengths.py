"""Each model card's figure: the contrast that lesions keep against the error, as `strength` goes from 0 to 1.

Beside it is the free-response curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybrid_recon.app.report.words import in_plain_words
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.evaluation.free_response import FALSE_SPOTS
from hybrid_recon.formats.files import replacing
from scripts.results.page import Results

PRESETS = {"strength_0": 0, "strength_50": 0.5}


@dataclass(frozen=True)
class _Source:
    """The names of a study's figures have `{method}` and `{size}` in them."""

    study: str
    method: str
    baseline: str
    sizes_mm: tuple[int, ...]
    kept: str = "the truth/{method}/{size}/recovered_percent"
    error: str = "{method}/error_percent"
    error_label: str = "RMSE, % of the tissue's mean"
    curves: str | None = None  # the study that has them, if that is another
    found: str = "all/{method}/found_at_{count:g}"
    rivals: tuple[str, ...] = ()  # further ones among the curves


_SOURCES = {
    "acs": _Source("acs.lesions", "acs", "compressed_sensing", (3, 5, 8)),
    "dcnwpdc": _Source("dcnwpdc.lesions", "dcnwpdc", "tv", (3, 5, 8)),
    "deep_ir": _Source("deep_ir.lesions", "deep_ir", "mbir", (3, 6, 12), curves="deep_ir.detectable"),
    "dip_multitasking": _Source("dip_multitasking.lesions", "dip", "admm_tv", (8, 12, 20)),
    "dir_pcct": _Source("dir_pcct.lesions", "dir_pcct", "tv", (2, 4, 8)),
    "pd_unet": _Source("pd_unet.lesions", "pd_unet", "tv", (4, 8, 16)),
    "hyper_dpr": _Source(
        "hyper_dpr.strength",
        "hyper_dpr",
        "osem",
        (8, 12, 20),
        "lesion/40/{method}/{size}/contrast_recovery",
        "liver/40/{method}/nrmse",
        "Normalised RMSE, %",
        "hyper_dpr.curves",
        "40/{method}/found_at_{count:g}",
        ("rdp_heavier",),
    ),
}


def draw_strengths(results: Results) -> None:
    for bundle, source in _SOURCES.items():
        with replacing(bundle_root(bundle) / "docs" / "strength.png") as path:
            _plot(source, results[source.study], results[source.curves or source.study]).savefig(
                path, dpi=90, metadata={"Software": None}
            )


def _plot(source: _Source, figures: Mapping[str, float], curves: Mapping[str, float]) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    _plot_strengths(figure.add_subplot(1, 2, 1), source, figures)
    axes = figure.add_subplot(1, 2, 2)
    for method, style in zip((source.method, source.baseline, *source.rivals), ("ko-", "kx--", "k+:"), strict=False):
        found = [curves[source.found.format(method=method, count=count)] for count in FALSE_SPOTS]
        axes.semilogx(FALSE_SPOTS, found, style, label=in_plain_words(method.removesuffix("_heavier")))
    axes.set(xlabel="False spots a slice", ylabel="Lesions found, %", ylim=(0, 105), title="Free response")
    axes.set_xticks(FALSE_SPOTS, [f"{count:g}" for count in FALSE_SPOTS])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def _plot_strengths(axes: Axes, source: _Source, figures: Mapping[str, float]) -> None:
    strengths = PRESETS | {source.method: 1}
    methods = [*strengths, source.baseline]
    errors = [figures[source.error.format(method=method)] for method in methods]
    kept = np.array([[figures[source.kept.format(method=m, size=size)] for m in methods] for size in source.sizes_mm])
    for size, shares in zip(source.sizes_mm, kept, strict=True):
        (line,) = axes.plot(errors[:-1], shares[:-1], "o-", label=f"{size} mm")
        axes.plot(errors[-1], shares[-1], "x", color=line.get_color())
    for error, top, strength in zip(errors, kept.max(0), strengths.values(), strict=False):
        axes.annotate(f"{strength:g}", (error, top), (0, 7), textcoords="offset points", ha="center")
    axes.plot([], [], "kx", label=in_plain_words(source.baseline))
    axes.set(xlabel=source.error_label, ylabel="Contrast kept, %", title="Strength 0, 0.5 and 1")
    axes.margins(0.08, 0.15)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=4, frameon=False, columnspacing=1)
