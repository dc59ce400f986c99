"""What a CT file holds, whatever its format, and the way from there to a scan."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.corrections.flats import flats_over_time, robust_mean, sound_frames
from hybrid_recon.ct.corrections.record import Correction
from hybrid_recon.ct.corrections.scatter import less_scatter
from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.frames import Frames, Window
from hybrid_recon.ct.io.keys import ScanKeys
from hybrid_recon.ct.io.meaning import air_level, open_beam
from hybrid_recon.ct.io.values import LineIntegrals, line_integrals, signed_transmission, stated_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.operators import XrayGeometry


@dataclass(frozen=True)
class ReferenceFrames:
    """Flats or darks: a `stack` of frames to combine, or else an array that broadcasts to the data.

    Attributes:
        taken: when each frame of a stack was, on the scale of the data's `chosen`; None if that is not known.
    """

    frames: Frames
    stack: bool = False
    taken: np.ndarray | None = None


@dataclass(frozen=True)
class Recording:
    """A scan that is still in its files.

    Attributes:
        geometry: fields of `XrayGeometry`, for the whole detector after `flipped`; and `feed_mm_per_turn`.
        photons: None if there is no flat; `auto` for the level of the air in the frames.
        scatter: what scatter adds to the data.
        in_photons: whether the counts are photons, so that they give the noise.
        flipped: whether the stored rows, and the stored columns, run against ours.
        shifts: (view, 2), by how many rows and columns each stored frame is to be moved.
        assumed: warnings by the key of `geometry` that would make them needless.
        views, accounts: as for `LineIntegrals`.
        places: of each view in a numbering of files that may have gaps.
    """

    data: Frames
    angles_deg: np.ndarray
    geometry: dict[str, Any]
    photons: ReferenceFrames | str | None = None
    dark: ReferenceFrames | None = None
    bad_pixels: Frames | None = None
    scatter: Frames | None = None
    values: str | None = None
    in_photons: bool = False
    axis: AxisRequest = field(default_factory=lambda: AxisRequest("sought", None))
    flipped: tuple[bool, bool] = (False, False)
    shifts: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    assumed: dict[str, str] = field(default_factory=dict)
    views: Account | None = None
    accounts: tuple[Account, ...] = ()
    places: np.ndarray | None = None


def unused(what: str, count: int, reason: str) -> Account:
    """For flats or darks that are not needed."""
    return Account(what, count).without(reason, count, warns=False).closed(used=0)


class RecordingReader(Reader):
    """A format whose files a description may also name, to read a part of them or to change their settings."""

    @abstractmethod
    def open(self, path: Path, key: str | None = None) -> Recording:
        """Reads the headers alone. `key` picks one of several scans in a file."""

    def read(self, path: Path, options: ReadOptions) -> CtScan:
        return read_recording(self.open(path))


def read_recording(recording: Recording, keys: ScanKeys | None = None, spectra: np.ndarray | None = None) -> CtScan:
    keys, fields = keys or ScanKeys(), dict(recording.geometry)
    feed, angles = fields.pop("feed_mm_per_turn", 0), recording.angles_deg
    scanner = scanner_geometry(recording.data.shape, angles, **fields)
    if feed:
        if scanner.beam != "cone":
            raise InputError("a helical scan needs `beam: cone`, which may have a single row")
        scanner = replace(scanner, angles_deg=np.unwrap(angles, period=360) if np.ptp(angles) <= 360 else angles)
        scanner = scanner.helical(feed)
    window = window_of(keys, recording.data.shape, recording.flipped)
    wider, tall = _with_margin(window, recording), window.binning[0]
    first = (wider.rows.stop - window.rows.stop if window.flipped[0] else window.rows.start - wider.rows.start) // tall
    kept_rows = slice(first, first + len(window.rows) // tall)
    data = replace(read_values(recording, wider, keys), spectra=spectra, kept_rows=kept_rows).only(window.views)
    with as_input_error():
        scanner, height, notes = windowed(scanner, window, recording.axis.tilt_deg or 0.0)
    data.warnings.extend(notes)
    return assemble_ct(data, scanner, recording.axis, keys.image, keys.water_per_mm, keys.corrections).moved(height)


def _with_margin(window: Window, recording: Recording) -> Window:
    """With the rows that the frames' shifts bring into it, in whole bins."""
    if recording.shifts is None:
        return window
    rows, tall = window.rows, window.binning[0]
    reach = np.ceil(np.abs(recording.shifts[:, 0]).max() / tall)
    above, below = (tall * int(min(reach, room // tall)) for room in (rows.start, recording.data.shape[2] - rows.stop))
    return replace(window, rows=range(rows.start - above, rows.stop + below))


def window_of(keys: ScanKeys, shape: tuple[int, ...], flipped: tuple[bool, bool] = (False, False)) -> Window:
    """Rows that do not fill a last bin are left out."""
    (first, stop), columns = _within("rows", keys.rows, shape[2]), range(*_within("columns", keys.columns, shape[3]))
    if len(columns) // keys.binning < min(8, len(columns)):
        raise InputError(f"a binning of {keys.binning} leaves too few of the {len(columns)} columns")
    tall = max(min(keys.binning, stop - first), 1)
    rows, views = range(first, stop - (stop - first) % tall), slice(*_within("views", keys.views, shape[1]))
    return Window(rows, (tall, keys.binning), flipped, stop - first < shape[2], columns, views)


def _within(name: str, given: list[int] | None, count: int) -> list[int]:
    if given and not given[0] < given[1] <= count:
        whose = "scan" if name == "views" else "detector"
        raise InputError(f"{name} must be [first, stop] within the {whose}'s 0 to {count}, not {given}")
    return given or [0, count]


def windowed(scanner: XrayGeometry, window: Window, tilt_deg: float = 0.0) -> tuple[XrayGeometry, float, list[str]]:
    """The scanner that has only the window's pixels; the z in mm of the middle of its image; and warnings."""
    (tall, wide), (up, right) = window.binning, (-1 if flip else 1 for flip in window.flipped)
    rise = up * (window.rows.start + window.rows.stop - scanner.rows) / 2 * scanner.row_mm
    kept = window.columns or range(scanner.columns)
    aside = right * (
        kept.start + kept.stop - len(kept) % wide - scanner.columns
    ) / 2 * scanner.column_mm - rise * np.tan(np.radians(tilt_deg))
    part = replace(
        scanner.subset(window.views),
        rows=len(window.rows) // tall,
        row_mm=scanner.row_mm * tall,
        columns=len(kept) // wide,
        column_mm=scanner.column_mm * wide,
        column_offset_mm=float(scanner.column_offset_mm + aside),
    )
    if scanner.beam != "cone":
        return part, rise, []
    part = replace(part, row_offset_mm=scanner.row_offset_mm + rise)
    return about_its_rows(part) if window.cropped else (part, 0.0, [])


def about_its_rows(part: XrayGeometry) -> tuple[XrayGeometry, float, list[str]]:
    """As `windowed`, for some rows of a cone beam: the image is centred on what they see."""
    if part.is_helical:
        return part, 0.0, []
    height, pitch = part.row_offset_mm / part.magnification, part.row_mm / part.magnification
    # On its way through the field a ray climbs by this much on each side of the axis.
    climb = abs(height) * np.abs(part.axis_distances).max() / part.source_to_center_mm
    if part.rows > 2 and climb < part.rows * pitch / 4:
        return replace(part, source_z_mm=part.heights - part.heights.mean() - height), height + part.heights.mean(), []
    note = (
        "These rows are too few for their distance from the source's plane, so each was taken as a slice. Toward the "
        f"rim that blurs them over {2 * climb / pitch:.0f} slices; widen `rows` for a true cone."
    )
    plane = replace(part, beam="fan", row_mm=pitch, row_offset_mm=0.0, source_z_mm=None)
    return plane, height + part.heights.mean(), [note] * bool(climb > pitch)


def read_values(recording: Recording, window: Window, keys: ScanKeys) -> LineIntegrals:
    """The window's line integrals, with their noise where the file tells it."""
    data, corrections = recording.data.read(window), list[Correction]()
    warnings, accounts = [*recording.warnings, *recording.assumed.values()], {}
    if keys.energies_kev is not None and len(keys.energies_kev) != len(data):
        raise InputError(f"energies_kev has {len(keys.energies_kev)} values for {len(data)} energies")

    def combined(level: ReferenceFrames, dark: np.ndarray | None, name: str) -> np.ndarray:
        frames = level.frames.read(window)
        account = Account(name, level.frames.shape[1])
        if level.stack:
            accounts[name] = account.closed(used=frames.shape[1])
        if not (level.stack and keys.corrections.flats) or frames.shape[1] == 1:
            return frames.mean(1, keepdims=True) if level.stack else frames
        sound, found = sound_frames(frames, dark, name)
        corrections.extend(found)
        account = account.without("empty or unlike the rest", sum(each.count for each in found), warns=False)
        accounts[name] = account.closed(used=int(sound.sum()))
        if level.taken is None or recording.data.chosen is None:
            return robust_mean(frames[:, sound])
        return flats_over_time(frames[:, sound], level.taken[sound], recording.data.chosen)

    with np.errstate(all="ignore"):
        dark = np.zeros((1, 1, 1, 1), np.float32) if recording.dark is None else combined(recording.dark, None, "darks")
        photons: np.ndarray | None
        if isinstance(recording.photons, ReferenceFrames):
            photons = combined(recording.photons, dark, "flats")
        else:
            photons = None if recording.photons is None else air_level(data)
        integers = recording.data.stored.dtype.kind in "iu"
        beam, floor = open_beam(data, photons, dark, recording.values, integers, warnings)
    if recording.scatter is not None:
        data = less_scatter(data, recording.scatter.read(window), beam, floor, corrections)
    bad_pixels = None if recording.bad_pixels is None else recording.bad_pixels.read(window) != 0
    values, pixels = line_integrals(data, beam, floor, bad_pixels), window.binning[0] * window.binning[1]
    noise = None
    if photons is not None and recording.in_photons and np.nanmax(photons) > 1:
        in_air = piecewise(lambda flat, low: (flat - low) * pixels, photons, dark)
        noise = stated_noise(in_air, len(data), keys.electronic_noise * pixels**0.5)
    shifts = recording.shifts
    return replace(
        values,
        warnings=values.warnings + warnings,
        noise=noise,
        energies_kev=keys.energies_kev,
        transmission=None if values.measured is None else signed_transmission(data, beam, floor, bad_pixels),
        shifts=None if shifts is None else shifts / window.binning * np.where(window.flipped, -1, 1),
        corrections=tuple(corrections),
        views=recording.views,
        accounts=(*reversed(accounts.values()), *recording.accounts),
    )
