"""The report of one reconstruction: a record for `report.json`, and a one-file HTML page made from it."""

import base64
import hashlib
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon._version import __version__
from hybrid_recon.app.report.pictures import address, png
from hybrid_recon.app.report.plots import plot_png
from hybrid_recon.app.report.templates import environment
from hybrid_recon.app.report.viewer import viewer_data
from hybrid_recon.core.figures import Picture, Plot
from hybrid_recon.core.scan import Reconstruction, Scan

REPORT_FORMAT = 1
_MOST_SLICES, _MOST_MARKED = 5, 2
_MOST_TOLD = 3
_GAIN = 5
_THUMBNAIL_SIDE = 160
_WINDOW_HU = (-500.0, 500.0)


def input_name(source: Path | None) -> str:
    return "built-in example" if source is None else str(source.resolve())


def make_record(
    source: Path | None,
    scan: Scan,
    result: Reconstruction,
    bundle: Mapping[str, Any],
    settings: Mapping[str, Any],
    seconds: Mapping[str, float],
) -> dict[str, Any]:
    """The content of `report.json`. `bundle` is the bundle's metadata."""
    packages = {name: metadata.version(name) for name in ("monai", "torch", "numpy")}
    times = {} if (frame_times := result.times()) is None else {"frame_times_s": frame_times.tolist()}
    return {
        "format": REPORT_FORMAT,
        "input": input_name(source),
        "bundle": bundle["name"],
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "units": result.units,
        "maps": dict.fromkeys(result.maps, result.map_units),
        **times,
        "warnings": result.warnings,
        "fidelity": result.fidelity,
        **({} if result.probe is None else {"probe": result.probe}),
        "scan": scan.summary(),
        "diagnostics": result.diagnostics,
        "settings": dict(settings),
        "seconds": {step: round(value, 3) for step, value in seconds.items()},
        "versions": {
            "bundle": bundle["version"],
            "hybrid-recon": __version__,
            **packages,
            "python": platform.python_version(),
        },
    }


def in_words(result: Reconstruction) -> str:
    """The checks' outcome, for a terminal."""
    spots = [
        f"The image is too {'dark' if spot['score'] > 0 else 'bright'} "
        f"at {np.round(spot['position_mm'], 2).tolist()} mm, by {abs(spot['score']):.1f} standard deviations."
        for spot in result.fidelity["spots"]
    ]
    spots[_MOST_TOLD:] = [f"The report has {len(spots) - _MOST_TOLD} more such places."] * (len(spots) > _MOST_TOLD)
    lines = [*result.fidelity["findings"].values(), *spots, *(result.probe["sentences"] if result.probe else ())]
    return "\n  ".join([f"fidelity: {result.fidelity['verdict']}", *lines])


def render_report(record: Mapping[str, Any], result: Reconstruction) -> str:
    script = resources.files(__package__).joinpath("viewer.js").read_text("utf-8")
    return (
        environment()
        .get_template("report.html")
        .render(
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            viewer=(viewer := viewer_data(result)),
            marked_slices={name: _marked(result, marks) for name, marks in viewer["marks"].items()},
            thumbnail=_thumbnail(result),
            record=record,
            title=Path(record["input"]).name,
            gain=_GAIN,
            overviews=_projections(result) if record["scan"]["kind"] == "pet" else _phases(result),
            curves=result.frame_seconds and _curves(result),
            views=_views(result),
            maps=_maps(result),
            figures=[(figure, [*map(_panel, figure.panels)]) for figure in result.figures],
        )
    )


def _thumbnail(result: Reconstruction) -> str:
    """The middle slice of the middle frame."""
    volumes = result.image.numpy().reshape(-1, *result.grid.shape[::-1])
    across = int(np.argmin(volumes.shape[1:]))
    image = volumes[len(volumes) // 2].take(volumes.shape[1 + across] // 2, across)
    return png(image, "gray", *_window(image, result.units), longest_side=_THUMBNAIL_SIDE)


def _marked(result: Reconstruction, marks: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The slices of the first few marks, each with all of its own."""
    across, volumes = result.grid.slice_axis, result.image.numpy().reshape(-1, *result.grid.shape[::-1])
    height, width = np.delete(np.multiply(result.grid.shape, result.grid.voxel_mm)[::-1], across)
    pictures = []
    for frame, index in list(dict.fromkeys((mark["frame"], mark["slice"]) for mark in marks))[:_MOST_MARKED]:
        image = volumes[len(volumes) // 2 if frame is None else frame].take(index, across)
        pictures.append(
            {
                "label": f"{'zyx'[across]} = {index}" + ("" if frame is None else f", frame {frame}"),
                "aspect": f"{width / height:.4f}",
                "image": png(image, "gray", *_window(image, result.units)),
                "marks": [mark for mark in marks if (mark["frame"], mark["slice"]) == (frame, index)],
            }
        )
    return pictures


def _window(image: np.ndarray, units: str) -> tuple[float, float]:
    return _WINDOW_HU if units == "HU" else (0.0, max(float(np.quantile(image, 0.995)), 0) or 1.0)


def _views(result: Reconstruction) -> list[dict[str, Any]]:
    """Evenly spaced slices across the shortest axis, from all frames."""
    sizes, spacing = result.grid.shape[::-1], result.grid.voxel_mm[::-1]
    across = int(np.argmin(sizes))
    height, width = (
        size * step for axis, (size, step) in enumerate(zip(sizes, spacing, strict=True)) if axis != across
    )
    parts = result.image, result.plain, result.residual
    if result.frame_seconds is not None:
        parts = result.plain[0] + result.change(), result.plain[0], result.residual[0]
    volumes = [part.numpy().reshape(-1, *sizes) for part in parts]
    frames, total = len(volumes[0]), len(volumes[0]) * sizes[across]
    count = min(total, _MOST_SLICES)
    views = []
    for step in range(count):
        frame, index = divmod(int((step + 0.5) * total / count), sizes[across])
        image, plain, residual = (volume[frame].take(index, across) for volume in volumes)
        black, white = _window(image, result.units)
        faint = (white - black) / _GAIN
        views.append(
            {
                "label": f"{'zyx'[across]} = {index}" + (f", frame {frame}" if frames > 1 else ""),
                "window": f"{black:.4g} to {white:.4g} {result.units}".strip(),
                "aspect": f"{width / height:.4f}",
                "image": png(image, "gray", black, white),
                "plain": png(plain, "gray", black, white),
                "difference": png(image - plain, "RdBu_r", -faint, faint),
                "residual": png(residual, "gray", 0, faint),
            }
        )
    return views


def _projections(result: Reconstruction) -> list[dict[str, str]]:
    """Maximum-intensity projections from the front and the side, with the head up."""
    order = [slice(None, None, -1 if sign < 0 else 1) for sign in np.diag(result.grid.affine)[2::-1] * [-1, 1, 1]]
    white = float(np.quantile(_static(result.image).max(1), 0.995)) or 1.0
    lengths = np.multiply(result.grid.shape, result.grid.voxel_mm)
    return [
        {
            "name": f"Maximum-intensity projection of {name}, from the {side}",
            "note": f"White to black is 0 to {white:.4g} {result.units}".strip() + ".",
            "aspect": f"{lengths[axis - 1] / lengths[2]:.4f}",
            "image": png(_static(volume)[*order].max(axis), "gray_r", 0, white),
        }
        for axis, side in ((1, "front"), (2, "left"))
        for name, volume in (("the image", result.image), ("plain OSEM", result.plain))
    ]


def _static(series: Tensor) -> np.ndarray:
    """(z, y, x): the mean over any frames."""
    return (series.mean(0) if series.ndim > 3 else series).numpy()


def _curves(result: Reconstruction) -> str:
    from hybrid_recon.app.report.series_figures import curves_png  # Slow to import, and only for a series.

    return address(curves_png(result.image, result.times()))


def _phases(result: Reconstruction) -> list[dict[str, str]]:
    if result.frame_seconds is None:
        return []
    from hybrid_recon.app.report.series_figures import phases

    images, (width, height, _) = (
        phases(result.image, result.times()),
        np.multiply(result.grid.shape, result.grid.voxel_mm),
    )
    white = float(np.quantile(list(images.values()), 0.999)) or 1.0
    shared = {"note": f"Black to white is 0 to {white:.4g}.", "aspect": f"{width / height:.4f}"}
    return [{"name": name, "image": png(image, "gray", 0, white), **shared} for name, image in images.items()]


def _maps(result: Reconstruction) -> list[dict[str, str]]:
    """The middle slice of each."""
    maps = []
    for name, volume in result.maps.items():
        image = _static(volume)[volume.shape[-3] // 2]
        white = max(float(np.quantile(image, 0.999)), 0) or 1.0
        maps.append(
            {"name": name, "window": f"0 to {white:.3g} {result.map_units}", "image": png(image, "gray", 0, white)}
        )
    return maps


def _panel(panel: Picture | Plot) -> dict[str, str]:
    if isinstance(panel, Plot):
        return {"name": panel.name, "image": address(plot_png(panel)), "aspect": "auto"}
    black, white = panel.window
    image = png(np.nan_to_num(panel.image), "gray", black, white if white > black else black + 1)
    return {"name": panel.name, "image": image, "aspect": f"{panel.aspect:.4f}"}
