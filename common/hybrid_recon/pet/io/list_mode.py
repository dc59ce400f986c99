"""Siemens' 32-bit list mode, histogrammed."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hybrid_recon.core.accounts import Account
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.calibration.blocks import MOST_RINGS, interleaved, view_angles
from hybrid_recon.pet.calibration.crystals import expected_randoms
from hybrid_recon.pet.calibration.gaps import live_share, pairs_in_rows
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.petlink import Tags, events_in
from hybrid_recon.pet.io.stir_scanner import ScannerKeys
from hybrid_recon.pet.io.study import declared_duration, read_study

_WORDS_AT_ONCE = 2**23
_DEPTH_OF_INTERACTION_MM = 7.0  # The header gives the crystals' faces; this is STIR's value for these scanners.
_USUAL_SPAN = 11


def read_list_mode(header: Interfile) -> PetCounts:
    keys = ScannerKeys(header, header.whole("number of views"))
    scanner, row_of, crystals = _scanner(keys)
    warnings = keys.warnings() if scanner.tof_bins > 1 else []
    study, tags = read_study(header, keys.named, warnings), Tags()
    counts, by_line, by_row, events = _histogram(events_in(header, None, tags, _WORDS_AT_ONCE), scanner, row_of)
    duration, declared = tags.milliseconds / 1000, declared_duration(header) or 0
    if duration and duration < 0.98 * declared:
        warnings.append(f"The events end after {duration:g} s, though the header says {declared:g} s.")
    pairs = pairs_in_rows(scanner).astype(np.float32)[None, :, None]
    if (share := live_share(counts.sum(0), scanner, crystals, study["block"])) is not None:
        pairs = pairs * share

    def read_spans(spans: np.ndarray) -> PetCounts:
        milliseconds = np.ceil(1000 * spans - 1e-6).clip(0, tags.milliseconds)
        counts, by_line, by_row, events = _histogram(
            events_in(header, milliseconds, Tags(), _WORDS_AT_ONCE), scanner, row_of
        )
        randoms, facts = expected_randoms(by_line, by_row, pairs, crystals), named | {"delayeds": int(by_row.sum())}
        return PetCounts(
            counts, scanner, pairs[None], randoms[None], facts=facts, spans=milliseconds / 1000, accounts=(events,)
        )

    named = {"scanner": str(keys.named)} if keys.by_name else {}
    return PetCounts(
        counts,
        scanner,
        normalization=pairs[None],
        background=expected_randoms(by_line, by_row, pairs, crystals)[None],
        duration_s=duration or None,
        facts=named | {"delayeds": int(by_row.sum())},
        warnings=warnings,
        crystals=crystals,
        normalized=True,
        read_spans=read_spans if duration else None,
        triggers=tags.triggers(),
        singles=tags.singles(header),
        accounts=(events,),
        **study,
    )


def _histogram(
    runs: Iterator[np.ndarray], scanner: PetGeometry, row_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Account]:
    """The prompts, the delayeds of each (view, column) and of each row, and what became of the events."""
    bins, (views, rows, columns) = scanner.tof_bins, scanner.sinogram_shape[-3:]
    # The file has STIR's timing positions 0, +1, −1, +2 and so on, which rise against the direction of the lines.
    bin_of = bins // 2 + (np.arange(bins) + 1) // 2 * (-1) ** np.arange(bins)
    counts, by_line, by_row = (
        np.zeros(bins * views * rows * columns, np.float32),
        np.zeros(views * columns),
        np.zeros(rows),
    )
    found = blanks = strays = 0
    for words in runs:
        # A word of zeros is a delayed event in the first bin, and three of those in a row are no chance.
        events = words[~ndimage.binary_opening(words == 0, np.ones(3))] if not words.all() else words
        found, blanks = found + len(words), blanks + len(words) - len(events)
        sinogram, line = np.divmod((events & 0x3FFFFFFF).astype(np.int64), views * columns)
        (tof, plane), prompt = np.divmod(sinogram, len(row_of)), events >> 30 == 1
        # With TOF, delayeds may have one more bin of their own.
        prompts, delayeds = prompt & (tof < bins), ~prompt & (tof < bins + (bins > 1))
        strays += len(events) - int(prompts.sum() + delayeds.sum())
        view, column = np.divmod(line[prompts], columns)
        places = ((bin_of[tof[prompts]] * views + view) * rows + row_of[plane[prompts]]) * columns + column
        np.add.at(counts, places, np.float32(1))
        by_line += np.bincount(line[delayeds], minlength=len(by_line))
        by_row += np.bincount(row_of[plane[delayeds]], minlength=rows)
    if strays > 0.01 * counts.sum(dtype=float):
        raise InputError(f"has {strays} events beyond the sinogram that its header describes")
    account = Account("events", found).without("beyond the sinogram", strays)
    account = account.without("blank, as in a file that is still being copied", blanks)
    account = account.closed(round(counts.sum(dtype=float) + by_row.sum()))
    return counts.reshape(bins, views, rows, columns), by_line.reshape(views, columns), by_row, account


def _scanner(keys: ScannerKeys) -> tuple[PetGeometry, np.ndarray, int]:
    """The sinogram, the row in it of each plane that events count through, and the crystals in a ring.

    Events without axial compression get the span of the header's own segments, or else Siemens' usual one.
    """
    header, named = keys.header, keys.named
    if (bits := header.whole(key := "LM event and tag words format (bits)", default=32)) != 32:
        raise InputError(
            f"has '{key}' of {bits}; list mode is read only with 32, to which Siemens' e7 tools convert it"
        )
    rings = int(keys.number(named.rings, "number of rings"))
    views, columns = (header.whole(f"number of {what}") for what in ("views", "projections"))
    most, compression = header.whole("maximum ring difference", low=0), header.whole("axial compression", default=1)
    if (bins := header.whole("number of TOF time bins", default=1)) % 2 == 0:
        raise InputError(f"has a 'number of TOF time bins' of {bins}, and Siemens' order of bins needs an odd one")
    if rings > MOST_RINGS or most >= rings:
        raise InputError(f"declares an impossible size: {rings} rings up to {most} apart")
    radius = 10 * keys.number(named.radius / 10, "gantry crystal radius (cm)") + _DEPTH_OF_INTERACTION_MM
    crystals = named.crystals if keys.by_name and named.crystals >= 2 * views else 2 * views
    check_size((bins, views, columns), 16)
    stored = PetGeometry(
        angles_deg=view_angles(views, crystals, named.tilt),
        image_shape=(1, 1, 1),
        voxel_mm=(1, 1, 1),
        rings=rings,
        ring_mm=10 * keys.number(named.ring / 10, "distance between rings (cm)"),
        segments=span_segments(compression, most),
        **interleaved(radius, crystals, columns),
        **keys.tof(bins),
    )
    if math.prod(stored.sinogram_shape) > 2**30:
        raise InputError(f"declares an impossible size: {' x '.join(map(str, stored.sinogram_shape))} bins in 30 bits")
    scanner = stored
    if compression == 1:
        span, rest = divmod(2 * most + 1, header.whole("number of segments", default=2))
        scanner = replace(stored, segments=span_segments(_USUAL_SPAN if rest or span < 3 else span, most))
    check_size(scanner.sinogram_shape, 16)
    planes, row_of = stored.ring_pair_rows(), np.zeros(sum(stored.segment_rows), int)
    row_of[planes[planes >= 0]] = scanner.ring_pair_rows()[planes >= 0]
    return scanner, row_of, crystals
