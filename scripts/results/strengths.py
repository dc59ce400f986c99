"""Each model card's figure: the contrast that lesions keep against the error, as `strength` goes from 0 to 1."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hybrid_recon.engine.bundles import bundle_root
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


_SOURCES = {
    "acs": _Source("acs.lesions", "acs", "compressed_sensing", (3, 5, 8)),
    "dcnwpdc": _Source("dcnwpdc.lesions", "dcnwpdc", "tv", (3, 5, 8)),
    "deep_ir": _Source("deep_ir.lesions", "deep_ir", "mbir", (3, 6, 12)),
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
    ),
}


def draw_strengths(results: Results) -> None:
    for bundle, source in _SOURCES.items():
        with replacing(bundle_root(bundle) / "docs" / "strength.png") as path:
            _plot(source, results[source.study]).savefig(path, dpi=90, metadata={"Software": None})


def _plot(source: _Source, figures: Mapping[str, float]) -> Figure:
    figure, strengths = Figure((6.4, 3.6), layout="constrained"), PRESETS | {source.method: 1}
    axes, methods = figure.subplots(), [*strengths, source.baseline]
    errors = [figures[source.error.format(method=method)] for method in methods]
    kept = np.array([[figures[source.kept.format(method=m, size=size)] for m in methods] for size in source.sizes_mm])
    for size, shares in zip(source.sizes_mm, kept, strict=True):
        (line,) = axes.plot(errors[:-1], shares[:-1], "o-", label=f"{size} mm")
        axes.plot(errors[-1], shares[-1], "x", color=line.get_color())
    for error, top, strength in zip(errors, kept.max(0), strengths.values(), strict=False):
        axes.annotate(f"{strength:g}", (error, top), (0, 7), textcoords="offset points", ha="center")
    axes.plot([], [], "kx", label=source.baseline)
    axes.set(xlabel=source.error_label, ylabel="Contrast kept, %", title="Strength 0, 0.5 and 1")
    axes.margins(0.08, 0.15)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
