"""The report's still pictures, which need no JavaScript and can be printed. They are turned as the viewer's are."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_recon.app.report.frames import FrameAxis, Frames, direct_frames, image_frames, window_of
from hybrid_recon.app.report.pictures import address, png
from hybrid_recon.app.report.plots import plot_png
from hybrid_recon.app.report.views import View, stack_axis
from hybrid_recon.app.report.words import in_plain_words, number
from hybrid_recon.core.figures import Picture, Plot
from hybrid_recon.core.scan import Reconstruction

Panel = dict[str, Any]

_MOST_SLICES, _MOST_MARKED = 5, 2
_GAIN = 5
_THUMBNAIL_SIDE = 160
_WINDOW_HU = (-500.0, 500.0)


class Stills:
    """`pet_white` is the end of the viewer's window, which PET's pictures share."""

    def __init__(self, record: Mapping[str, Any], result: Reconstruction, pet_white: float) -> None:
        self._result, self._frames, self._axis = result, image_frames(result), stack_axis(result.grid)
        self._frame_axis = FrameAxis.of(record, result)
        self._pet_white = pet_white if record["scan"]["kind"] == "pet" else None
        self._greys = "gray_r" if self._pet_white else "gray"

    def thumbnail(self) -> str:
        """The middle slice of the middle frame."""
        index = self._result.grid.shape[self._axis] // 2
        image = self._view(index).cut(self._frames[len(self._frames) // 2], index)
        return png(image, self._greys, *self._window(image), longest_side=_THUMBNAIL_SIDE)

    def sections(self) -> Iterator[tuple[str, list[Panel]]]:
        """Each heading with its pictures."""
        if self._pet_white:
            yield "Overview", [*self._projections(self._pet_white)]
        elif self._result.frame_seconds is not None:
            yield from self._series()
        slices = self._result.grid.shape[self._axis]
        count = min(total := len(self._frames) * slices, _MOST_SLICES)
        for step in range(count):  # Evenly through the frames, and through the slices too.
            frame, index = (int((step + 0.5) * size / count) for size in (len(self._frames), slices))
            frame, index = (frame, index) if count < total else divmod(step, slices)
            yield f"Slice {self._label(frame, index)}", [*self._compared(frame, index)]
        if self._result.maps:
            yield "Maps, in the middle slice", [*map(self._map, self._result.maps)]

    def marked(self, marks: Sequence[Mapping[str, Any]]) -> Iterator[Panel]:
        """The slices of the first few marks, each with all of its own. Places and widths are in percent."""
        planes = [(mark["frame"], mark["voxel"][self._axis]) for mark in marks]
        for frame, index in list(dict.fromkeys(planes))[:_MOST_MARKED]:
            view, rings = self._view(index), []
            for mark in (mark for mark, plane in zip(marks, planes, strict=True) if plane == (frame, index)):
                shares = [(mark["voxel"][axis] + 0.5) / self._result.grid.shape[axis] for axis in view.axes]
                left, top = (100 * np.abs(np.subtract(view.flips, shares))).round(2)
                rings.append(
                    {**mark, "left": left, "top": top, "width": round(100 * mark["ring_mm"] / view.size_mm[0], 2)}
                )
            image = view.cut(self._frames[len(self._frames) // 2 if frame is None else frame], index)
            picture = png(image, self._greys, *self._window(image))
            yield {"label": self._label(frame, index), "aspect": f"{view.aspect:.4f}", "image": picture, "marks": rings}

    def _view(self, index: int) -> View:
        return View.of(self._result.grid, self._axis, index)

    def _label(self, frame: int | None, index: int) -> str:
        place = f"{'xyz'[self._axis]} = {index}"
        if frame is None or len(self._frames) == 1:
            return place
        return f"{place}, {self._frame_axis.noun.lower()} {self._frame_axis.name_of(frame)}"

    def _window(self, image: np.ndarray) -> tuple[float, float]:
        if self._pet_white:
            return 0.0, self._pet_white
        return _WINDOW_HU if self._result.units == "HU" else window_of(image, self._result.units)

    def _scale(self, low: float, high: float, ends: str = "") -> str:
        ends = ends or ("White to black" if self._pet_white else "Black to white")
        return f"{ends} is {number(low)} to {number(high)} {self._result.units}".strip() + "."

    def _compared(self, frame: int, index: int) -> Iterator[Panel]:
        """The image, the direct reconstruction, their difference and the residual."""
        view, direct, residuals = self._view(index), direct_frames(self._result), Frames.of(self._result.residual)
        image, plain, residual = (
            view.cut(frames[min(frame, len(frames) - 1)], index) for frames in (self._frames, direct, residuals)
        )
        black, white = self._window(image)
        faint, own = (white - black) / _GAIN, len(direct) == len(self._frames)
        yield _panel("Image", self._scale(black, white), png(image, self._greys, black, white), view)
        note = f"By the physics alone, {'' if own else 'over all frames, '}in the same window."
        yield _panel("Direct reconstruction", note, png(plain, self._greys, black, white), view)
        if own:
            note = "The image less the direct one. " + self._scale(-faint, faint, "Blue to red")
            yield _panel("What the method changed", note, png(image - plain, "RdBu_r", -faint, faint), view)
        name = "Data residual" + " over all frames" * (len(residuals) < len(self._frames))
        note = "Should look like noise. Anatomy here is data that was not explained. " + self._scale(0, faint)
        yield _panel(name, note, png(residual, self._greys, 0, faint), view)

    def _projections(self, white: float) -> Iterator[Panel]:
        """Of the last frame."""
        views = [View.of(self._result.grid, normal) for normal in (1, 0)]
        for view in views:
            for name, frames in (("the image", self._frames), ("plain OSEM", direct_frames(self._result))):
                picture = png(view.turned(frames[-1].max(2 - view.normal)), self._greys, 0, white)
                title = f"Maximum-intensity projection of {name}, {view.name.lower()}"
                yield _panel(title, self._scale(0, white) + " Of the last frame." * (len(frames) > 1), picture, view)

    def _series(self) -> Iterator[tuple[str, list[Panel]]]:
        from hybrid_recon.app.report.series_figures import curves_png, phases  # Slow to import, and only for a series.

        series, times, view = self._result.image, self._result.times(), View.of(self._result.grid, 2)
        images = phases(series, times)
        _, white = window_of(np.stack([*images.values()]), "")
        note = self._scale(0, white)
        yield (
            "Overview",
            [_panel(name, note, png(view.turned(each), "gray", 0, white), view) for name, each in images.items()],
        )
        yield "Enhancement curves", [_panel("Mean signal against time", "", address(curves_png(series, times)))]

    def _map(self, name: str) -> Panel:
        view = self._view(index := self._result.grid.shape[self._axis] // 2)
        image = view.cut(Frames.of(self._result.maps[name])[-1], index)
        _, white = window_of(image, "")
        note = f"Black to white is 0 to {number(white, 3)} {self._result.map_units}."
        return _panel(in_plain_words(name), note, png(image, "gray", 0, white), view)


def panel_of(panel: Picture | Plot) -> Panel:
    """Of a modality's own figure."""
    if isinstance(panel, Plot):
        return _panel(panel.name, "", address(plot_png(panel)))
    black, white = panel.window
    image = png(np.nan_to_num(panel.image), "gray", black, white if white > black else black + 1)
    return _panel(panel.name, "", image) | {"aspect": f"{panel.aspect:.4f}"}


def _panel(name: str, note: str, image: str, view: View | None = None) -> Panel:
    return {"name": name, "note": note, "image": image, "aspect": "auto" if view is None else f"{view.aspect:.4f}"}
