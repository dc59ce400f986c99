"""The rings that a report draws: round the spots of the local check, and round the probe's lesions."""

from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib import colormaps, colors

from hybrid_recon.core.scan import Reconstruction

_RING = 2.2  # in diameters, so that it hides nothing of what it marks
_LACKS, _HAS_TOO_MUCH = "#ff6b4a", "#4ab5ff"


def marks_of(result: Reconstruction) -> dict[str, list[dict[str, Any]]]:
    """The `spots` and the `probe`'s, each with its `voxel` (x, y, z), its `frame` or None, and its `ring_mm`."""
    spots = [
        _placed(spot) | {"text": f"{number}", "colour": _LACKS if spot["score"] > 0 else _HAS_TOO_MUCH}
        for number, spot in enumerate(result.fidelity.get("spots", ()), 1)
    ]
    return {"spots": spots, "probe": list(_lesions(result))}


def _lesions(result: Reconstruction) -> Iterator[dict[str, Any]]:
    for lesion in result.probe["lesions"] if result.probe else ():
        shares = {key: f"{round(100 * lesion[name])}" for key, name in (("text", "kept"), ("rival", "baseline_kept"))}
        tints = {key: _tint(lesion[name]) for key, name in (("colour", "kept"), ("rival_colour", "baseline_kept"))}
        yield _placed(lesion) | shares | tints


def _tint(share: float) -> str:
    return colors.to_hex(colormaps["RdYlGn"](0.1 + 0.75 * min(max(share, 0), 1)))


def _placed(found: Mapping[str, Any]) -> dict[str, Any]:
    size = found["size_mm"]
    return {"voxel": found["voxel"], "frame": found.get("frame"), "size_mm": size, "ring_mm": _RING * size}
