"""The rings that a report draws: round the peaks of the local check, and round the probe's lesions."""

from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib import colormaps, colors

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction

_RING = 2.2  # in diameters, so that it hides nothing of what it marks
_LACKS, _HAS_TOO_MUCH = "#ff6b4a", "#4ab5ff"


def marks_of(result: Reconstruction) -> dict[str, list[dict[str, Any]]]:
    """The `spots` and the `probe`'s. Places and widths are in percent of a slice's picture."""
    spots = [
        _placed(spot, result.grid) | {"text": f"{number}", "colour": _LACKS if spot["score"] > 0 else _HAS_TOO_MUCH}
        for number, spot in enumerate(result.fidelity.get("spots", ()), 1)
    ]
    return {"spots": spots, "probe": list(_lesions(result))}


def _lesions(result: Reconstruction) -> Iterator[dict[str, Any]]:
    for lesion in result.probe["lesions"] if result.probe else ():
        shares = {key: f"{100 * lesion[name]:.0f}" for key, name in (("text", "kept"), ("rival", "baseline_kept"))}
        tints = {key: _tint(lesion[name]) for key, name in (("colour", "kept"), ("rival_colour", "baseline_kept"))}
        yield _placed(lesion, result.grid) | shares | tints


def _tint(share: float) -> str:
    return colors.to_hex(colormaps["RdYlGn"](0.1 + 0.75 * min(max(share, 0), 1)))


def _placed(found: Mapping[str, Any], grid: ImageGrid) -> dict[str, Any]:
    across = 2 - grid.slice_axis
    along, down = (axis for axis in range(3) if axis != across)
    left, top = (round(100 * (found["voxel"][axis] + 0.5) / grid.shape[axis], 2) for axis in (along, down))
    width = round(100 * _RING * found["size_mm"] / (grid.shape[along] * grid.voxel_mm[along]), 2)
    return {"slice": found["voxel"][across], "frame": found.get("frame"), "left": left, "top": top, "width": width}
