"""Siemens' 32-bit list mode (PETLINK), histogrammed.

A word whose top bit is 0 is an event: a prompt if the next bit is 1, and else a delayed. Its low 30 bits count through
(plane, view, column) of a sinogram with a span of 1. A word that starts with the bits 100 gives the time in ms.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.calibration.crystals import crystal_pairs, live_lines, smooth_randoms
from hybrid_recon.pet.io.counts import PetCounts

_WORDS_AT_ONCE = 2**23
_DEPTH_OF_INTERACTION_MM = 7.0  # The header gives the crystals' faces; this is STIR's value for these scanners.
_MOST_RINGS = 1024


def is_list_mode(header: Interfile) -> bool:
    return header.word("data format") == "coincidencelist"


def read_list_mode(header: Interfile, seconds: float = math.inf) -> PetCounts:
    scanner = _scanner(header)
    views, rows, columns = scanner.sinogram_shape
    check_size((views, rows, columns), 16)
    most = max(high for _, high in scanner.segments)
    # The two rings of each plane that events count through.
    first, second = np.concatenate(
        [np.arange(scanner.rings - abs(gap)) + np.array([[-gap], [gap]]).clip(0) for gap, _ in span_segments(1, most)],
        1,
    )
    row_of = scanner.ring_pair_rows()[first, second]
    counts, delayed_lines, delayed_planes = (
        np.zeros(views * rows * columns, np.float32),
        np.zeros(views * columns),
        np.zeros(len(first)),
    )
    strays = milliseconds = 0
    for events, elapsed in _events(header, seconds):
        milliseconds = max(milliseconds, elapsed)
        plane, line = np.divmod((events & 0x3FFFFFFF).astype(np.int64), views * columns)
        valid, prompt = plane < len(first), events >> 30 == 1
        strays += int((~valid).sum())
        view, column = np.divmod(line[valid & prompt], columns)
        np.add.at(counts, (view * rows + row_of[plane[valid & prompt]]) * columns + column, np.float32(1))
        delayed_lines += np.bincount(line[valid & ~prompt], minlength=len(delayed_lines))
        delayed_planes += np.bincount(plane[valid & ~prompt], minlength=len(delayed_planes))
    sinogram, warnings = counts.reshape(1, views, rows, columns), []
    if strays > 0.01 * counts.sum(dtype=float):
        raise InputError(f"has {strays} events beyond the sinogram that its header describes")
    if strays:
        warnings.append(f"{strays} events lie beyond the sinogram, and were left out.")
    declared = header.number("image duration (sec)", default=0)
    if milliseconds and milliseconds / 1000 < 0.98 * declared and seconds == math.inf:
        warnings.append(f"The events end after {milliseconds / 1000:g} s, though the header says {declared:g} s.")

    crystals = crystal_pairs(views, columns)
    live = live_lines(sinogram[0].sum(1) + delayed_lines.reshape(views, columns), crystals)
    in_plane = smooth_randoms(delayed_lines, crystals.reshape(2, -1)).reshape(views, 1, columns)
    axial = np.bincount(row_of, smooth_randoms(delayed_planes, np.stack([first, second])), rows)[:, None]
    return PetCounts(
        sinogram,
        scanner,
        normalization=(live[:, None] * np.bincount(row_of, minlength=rows).astype(np.float32)[:, None])[None],
        background=(in_plane.astype(np.float32) * (axial / max(axial.sum(), 1e-30)).astype(np.float32))[None],
        patient_axes=header.patient_axes(),
        duration_s=milliseconds / 1000 or None,
        injected_bq=_injected(header),
        facts={"delayeds": int(delayed_lines.sum())},
        warnings=warnings,
        read_first=partial(read_list_mode, header) if milliseconds else None,
    )


def _scanner(header: Interfile) -> PetGeometry:
    """With the span of the header's own segments, or else Siemens' usual 11."""
    layout = ("LM event and tag words format (bits)", 32), ("axial compression", 1), ("number of TOF time bins", 1)
    for key, wanted in layout:
        if (value := header.whole(key, default=wanted)) != wanted:
            raise InputError(f"has '{key}' of {value}; list mode is read only with {wanted}")
    rings, views, columns = (header.whole(f"number of {what}") for what in ("rings", "views", "projections"))
    most = header.whole("maximum ring difference", low=0)
    if rings > _MOST_RINGS or most >= rings or (rings + most * (2 * rings - most - 1)) * views * columns > 2**30:
        raise InputError(f"declares an impossible size: {rings} rings up to {most} apart, by {views} by {columns}")
    span, rest = divmod(2 * most + 1, header.whole("number of segments", default=2))
    radius = 10 * header.number("gantry crystal radius (cm)") + _DEPTH_OF_INTERACTION_MM
    column_mm = math.pi * radius / (2 * views)
    scanner = PetGeometry(
        beam="cylinder",
        angles_deg=np.arange(views) * 180 / views,
        image_shape=(1, 1, 1),
        voxel_mm=(1, 1, 1),
        columns=columns,
        column_mm=column_mm,
        column_offset_mm=column_mm * ((columns - 1) / 2 - columns // 2),
        arc_corrected=False,
        radius_mm=radius,
        rings=rings,
        ring_mm=10 * header.number("distance between rings (cm)"),
    )
    return replace(scanner, segments=span_segments(11 if rest or span < 3 else span, most))


def _events(header: Interfile, seconds: float) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of events, each with the milliseconds that have begun by its end."""
    start = None
    with header.data_file().open("rb") as file:
        file.seek(header.whole("data offset in bytes", default=0, low=0))
        while len(words := np.fromfile(file, f"{header.byte_order(default='<')}u4", _WORDS_AT_ONCE)):
            tags = np.flatnonzero(words >> 29 == 0b100)
            times = (words[tags] & 0x1FFFFFFF).astype(np.int64)
            start = int(times[0]) if start is None and len(times) else start
            times -= start or 0
            late = np.flatnonzero(times >= 1000 * seconds - 1e-6)
            words, times = (words[: tags[late[0]]], times[: late[0]]) if len(late) else (words, times)
            yield words[words >> 31 == 0], int(times.max(initial=-1)) + 1
            if len(late):
                return


def _injected(header: Interfile) -> float | None:
    def moment(what: str) -> datetime:
        text = header.word(f"{what} date (yyyy:mm:dd)") + header.word(f"{what} time (hh:mm:ss GMT+00:00)")
        return datetime.strptime(text, "%Y:%m:%d%H:%M:%S")

    with suppress(InputError, ValueError, ArithmeticError):
        waited = (moment("study") - moment("tracer injection")).total_seconds()
        activity = header.number("tracer activity at time of injection (Bq)")
        return max(activity * 0.5 ** (waited / header.number("isotope gamma halflife (sec)")), 0) or None
    return None
