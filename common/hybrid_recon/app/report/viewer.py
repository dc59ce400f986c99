"""What the report's viewer is given. Its script is in the folder `script`.

The viewer is our own, and not NiiVue, because a report must be one small file that opens anywhere. NiiVue 0.69 would
add 2.3 MB to every page, and shows nothing without WebGL 2, which remote desktops often lack. It places a volume by
one affine, so it cannot hold slices that are not a stack. The compressed slices that keep a clinical volume within a
page, the wipe, the verdicts and the curves of a region would still be ours to write. For volume rendering or fusion,
the NIfTI files open in any full viewer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hybrid_recon.app.report.frames import SOFT_TISSUE, FrameAxis, Frames, direct_frames, image_frames, window_of
from hybrid_recon.app.report.layers import LONGEST_SIDE, Layer
from hybrid_recon.app.report.marks import marks_of
from hybrid_recon.app.report.uptake import hottest_places, usual_uptake
from hybrid_recon.app.report.views import View, stack_axis
from hybrid_recon.app.report.words import capitalised, in_plain_words
from hybrid_recon.core.scan import Reconstruction

_MOST_CHARACTERS = 8_000_000  # of all slices. With the still pictures that keeps a page under 15 MB.
_MOST_EXACT_VALUES = 2_500_000  # At about two characters each, they fit whatever they hold.
_FEWEST_TO_REFORMAT = 4  # slices
_DEEP = 0.25  # A stack this long, against its slices' width, opens in three planes.
_HOTTEST_WHITE = 12  # times the usual uptake; a wider window would hide the body for the sake of the bladder
_CT_WINDOWS = {
    "Soft tissue": SOFT_TISSUE,
    "Liver": (-20, 140),
    "Brain": (0, 80),
    "Lung": (-1350, 150),
    "Bone": (-500, 1300),
}
_SUV_WHITES = (5, 10)


def viewer_data(record: Mapping[str, Any], result: Reconstruction) -> dict[str, Any]:
    """Plain values, for JSON. A scan too large for a page loses precision first, and then slices and frames."""
    grid, axis, frame_axis = result.grid, stack_axis(result.grid), FrameAxis.of(record, result)
    is_pet, count = record["scan"]["kind"] == "pet", len(frame_axis.places)
    factors = {name: factor for name in result.maps if (factor := _multiple_of_image(result, name))}
    layers, overlays = _layers(result, factors)
    places = marks_of(result) | {"hottest": hottest_places(result) if is_pet else []}
    parts = result.fidelity.get("parts") or ()
    places["parts"] = [_middle_of(part, result) for part in parts if len(parts) > 1]
    frames, slices = _held([*layers.values(), *overlays.values()], places, count, grid.shape[axis])

    def stored(layer: Layer) -> dict[str, Any]:
        own = frames if len(layer.frames) > 1 else [0]
        return layer.described() | {"pictures": [layer.pictures(frame, slices) for frame in own]}

    def windows(layer: Layer) -> list[tuple[float, float]]:
        """Of each frame that the page holds, or one for them all."""
        each = [window_of(layer.frames[frame], layer.units) for frame in (frames if len(layer.frames) > 1 else [0])]
        if places["hottest"] and layer is layers["image"]:
            return [(0.0, min(places["hottest"][0]["value"], _HOTTEST_WHITE * usual_uptake(layer.frames[-1])))]
        return [max(each)] if frame_axis.comparable else each

    own_windows = windows(layers["image"])
    shown = [stored(layers[name]) | {"windows": own_windows} for name in ("image", "direct")]
    for name in result.maps:
        if factor := factors.get(name):  # Such as SUV, which then needs no pictures of its own.
            scaled = layers["image"].described(factor) | {"windows": (factor * np.array(own_windows)).tolist()}
            shown.append(scaled | {"name": _map_name(name), "units": result.map_units})
        else:
            shown.append(stored(layers[f"map {name}"]) | {"windows": windows(layers[f"map {name}"])})

    lengths = np.multiply(grid.shape, grid.voxel_mm)
    reformats = grid.shape[axis] >= _FEWEST_TO_REFORMAT and not grid.slice_affines
    return {
        "layers": shown,
        "overlays": {name: stored(layer) for name, layer in overlays.items()},
        "comparable": len(layers["direct"].frames) == count,
        "threshold": result.fidelity.get("spot_threshold"),
        "places": places,
        "shape": grid.shape,
        "affines": [affine[:3].tolist() for affine in grid.slice_affines or [grid.affine]],
        "step": -(-int(np.delete(grid.shape, axis).max()) // LONGEST_SIDE),
        "axis": axis,
        "slices": slices,
        "frames": frames,
        "frame_count": count,
        "frame_axis": asdict(frame_axis) | {"places": [frame_axis.places[frame] for frame in frames]},
        "frame_names": [*map(frame_axis.name_of, frames)],
        "slice_views": [asdict(View.of(grid, axis, index)) for index in (slices if grid.slice_affines else [0])],
        "side_views": [asdict(View.of(grid, other)) for other in (2, 1, 0) if other != axis and reformats],
        "deep": bool(is_pet or lengths[axis] >= _DEEP * lengths.max()),
        "pet": is_pet,
        "presets": _presets(result.units, places["hottest"]),
    }


def _layers(result: Reconstruction, factors: Mapping[str, float]) -> tuple[dict[str, Layer], dict[str, Layer]]:
    """Those that can be shown, but for the maps in `factors`; and the overlays."""
    axis, image = stack_axis(result.grid), image_frames(result)

    def named(name: str, frames: Frames) -> str:
        return name + " over all frames" * (len(frames) < len(image))

    direct, residual = direct_frames(result), Frames.of(result.residual)
    shown = {
        "image": ("Image", result.units, image),
        "direct": (named("Direct reconstruction", direct), result.units, direct),
    }
    for name in result.maps.keys() - factors.keys():
        shown[f"map {name}"] = _map_name(name), result.map_units, Frames.of(result.maps[name])
    exact = sum(len(frames) for _, _, frames in shown.values()) * np.prod(result.grid.shape) <= _MOST_EXACT_VALUES
    overlays = {"residual": Layer.of(named("Data residual", residual), result.units, residual, axis, False)}
    if result.scores is not None:
        overlays["scores"] = Layer.of_scores(Frames.of(result.scores), axis)
    return {key: Layer.of(*each, axis, bool(exact)) for key, each in shown.items()}, overlays


def _map_name(name: str) -> str:
    return capitalised(in_plain_words(name))


def _multiple_of_image(result: Reconstruction, name: str) -> float | None:
    """The factor, if the map is the image in other units."""
    image, other = result.image, result.maps[name]
    if other.shape != image.shape or min(float(image.max()), float(other.max())) <= 0:
        return None
    factor = float(other.max()) / float(image.max())
    planes = zip(image.flatten(0, -3), other.flatten(0, -3), strict=True)
    return factor if all(np.allclose(factor * own.numpy(), its.numpy(), 1e-5, 0) for own, its in planes) else None


def _middle_of(part: Mapping[str, Any], result: Reconstruction) -> dict[str, Any]:
    """A part that was judged alone, as a place. Its `slices` become those of the viewer's stack."""
    shape, axis = result.grid.shape, stack_axis(result.grid)
    voxel = [shape[0] // 2, shape[1] // 2, sum(part["slices"]) // 2]
    worst = part["verdict"] == "fail" and part["name"] == result.fidelity.get("worst_part")
    return {**part, "voxel": voxel, "worst": worst, "slices": part["slices"] if axis == 2 else [0, shape[axis] - 1]}


def _held(
    layers: Sequence[Layer], places: Mapping[str, Sequence[Mapping[str, Any]]], frames: int, slices: int
) -> tuple[list[int], list[int]]:
    """The frames and slices that fit, going by the middle slices' size. The more numerous are thinned first.

    Those of the listed places stay, as far as there is room.
    """
    kept = [frames, slices]
    if not layers[0].exact:
        tried = np.linspace(0, slices - 1, 5).astype(int)[1:-1].tolist()
        costs = [max(map(len, layer.pictures(frames // 2, tried))) for layer in layers]
        series = [len(layer.frames) > 1 for layer in layers]
        while max(kept) > 1 and kept[1] * np.dot(costs, np.where(series, kept[0], 1)) > _MOST_CHARACTERS:
            kept[int(np.argmax(kept))] -= 1
    failed = sorted((part for part in places["parts"] if part["verdict"] == "fail"), key=lambda part: not part["worst"])
    wanted = [*places["hottest"], *failed, *places["spots"], *places["probe"]]
    return (
        _spread(kept[0], frames, [place["frame"] for place in wanted if place.get("frame") is not None]),
        _spread(kept[1], slices, [place["voxel"][layers[0].axis] for place in wanted]),
    )


def _spread(count: int, total: int, wanted: Sequence[int]) -> list[int]:
    """`count` even indices of `total`. Each of `wanted` takes the place of the nearest that is not wanted itself."""
    kept, free = set[int](), set(((np.arange(count) + 0.5) * total / count).astype(int).tolist())
    for index in dict.fromkeys(wanted):
        if len(free) > count // 2:  # Half stay spread, so that no stretch of the volume goes unseen.
            free.remove(min(free, key=lambda other: abs(other - index)))
            kept.add(index)
    return sorted(kept | free)


def _presets(units: str, hottest: Sequence[Mapping[str, Any]]) -> list[tuple[str, tuple[float, float]]]:
    """Windows by name, as black and white in the image's units."""
    if not hottest:
        return list(_CT_WINDOWS.items()) if units == "HU" else []
    value, suv = hottest[0]["value"], hottest[0]["suv"]
    in_suv = [(f"SUV 0 to {white}", (0.0, white * value / suv)) for white in _SUV_WHITES if suv]
    return [("Up to the hottest", (0.0, value)), *in_suv]
