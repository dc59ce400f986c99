"""The normalisation of a Siemens mMR (`.n.hdr`): its components expanded, with its calibration and dead time.

The components combine as in STIR's `BinNormalisationFromECAT8`. STIR applies neither the calibration nor dead time;
those follow NiftyPET.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hybrid_recon.errors import InputError, as_input_error
from hybrid_recon.formats.files import check_size, reading
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.calibration.crystals import crystal_pairs
from hybrid_recon.pet.calibration.dead_time import live_share_of_time
from hybrid_recon.pet.calibration.decay import Tracer
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.scanners import find_scanner
from hybrid_recon.pet.io.study import positive

_MMR = find_scanner("mMR")
_MOST_COMPONENTS = 16
_BUCKET = 8, 18  # the rings and crystals that report one singles rate
_BLOCKS_IN_BUCKET = 2
_STEP_S, _MOST_STEPS = 0.5, 4096  # at which dead time is worked out


@dataclass(frozen=True)
class _Components:
    """Each is an efficiency.

    Attributes:
        geometric: (sum of the two rings, column).
        interference: (column, view within a block).
        crystals: (ring, crystal) in STIR's numbering, and zero in the gaps.
        ring_pairs: (first ring, second ring).
    """

    geometric: np.ndarray
    interference: np.ndarray
    crystals: np.ndarray
    ring_pairs: np.ndarray


def siemens_gains(header: Interfile, raw: PetCounts, tracer: Tracer) -> np.ndarray:
    """(1, view, row, column), summed over each bin's crystal pairs. Gives `raw` its calibration and its dead time."""
    with reading(header.path, "a Siemens normalisation"), as_input_error():
        components = _read(header, raw)
        live = _live_crystals(header, raw, tracer, components.crystals.shape)
        # The file counts crystals from the one after a gap, and the sinogram from the gap.
        crystals = np.roll(components.crystals * live, 1, 1)
        crystals[:, :: _MMR.block[1]] = 0
        if factor := positive(header, "scanner quantification factor (Bq*s/ECAT counts)"):
            # Siemens measures a line in bins, where ours are in mm.
            bin_mm = header.numbers("scale factor [1]", default=0)[0]
            if not 0.1 < bin_mm < 100 or not factor > 1:
                raise InputError("has a 'scale factor [1]' or a 'scanner quantification factor' that no scanner has")
            raw.sensitivity = 1 / (factor * (positive(header, "cross calibration factor") or 1) * bin_mm)
            raw.warnings.append(
                "Unless `calibration` is given, that of the normalisation file is used. It has not been compared with "
                "a scanner's own images, so check it on a phantom."
            )
        return _expanded(replace(components, crystals=crystals), raw.scanner)[None]


def _read(header: Interfile, raw: PetCounts) -> _Components:
    if find_scanner(system := header.word("originating system")) is not _MMR:
        raise InputError(
            f"is a Siemens normalisation of the system '{system[:40]}', and only the mMR's is read; expand it to a .hs "
            "sinogram with STIR's correct_projdata or Siemens' e7 tools"
        )
    scanner, (views, _, columns) = raw.scanner, raw.counts.shape[1:]
    geometric, interference, crystals, axial = (
        _component(header, name, dimensions)
        for name, dimensions in (
            ("geometric effects", 2),
            ("crystal interference", 2),
            ("crystal efficiencies", 2),
            ("axial effects", 1),
        )
    )
    rings, around = crystals.shape
    if scanner.arc_corrected or (scanner.rings, raw.crystals) != crystals.shape or around % (2 * views):
        raise InputError(
            f"is for {rings} rings of {around} crystals without arc correction, and the data is of another sinogram"
        )
    span, most = header.whole("axial compression"), header.whole("maximum ring difference", low=0)
    own = replace(scanner, segments=span_segments(span, min(most, rings - 1)))
    fitting = (2 * rings - 1, len(interference)), sum(own.segment_rows)
    if (geometric.shape, len(axial)) != fitting or len(interference) < columns or not (axial > 0).all():
        raise InputError("has components whose sizes or values do not fit its own rings and the data's columns")
    if most < max(abs(end) for segment in scanner.segments for end in segment):
        raise InputError(f"covers ring differences up to {most}, and the data has larger ones")
    kept = slice(first := len(interference) // 2 - columns // 2, first + columns)
    return _Components(geometric[:, kept], interference[kept], crystals, 1 / axial[own.ring_pair_rows()])


def _component(header: Interfile, name: str, dimensions: int) -> np.ndarray:
    """With its slowest axis first."""
    plain, numbers = name.replace(" ", "").lower(), range(1, _MOST_COMPONENTS + 1)
    if (number := next((n for n in numbers if header.word(f"normalization component [{n}]") == plain), None)) is None:
        raise InputError(f"has no normalization component '{name}'")
    if len(shape := header.wholes(key := f"matrix size [{number}]")[::-1]) != dimensions:
        raise InputError(f"'{key}' must have {dimensions} numbers")
    check_size(shape, 4)
    path, offset = header.data_file(), header.whole(f"data offset in bytes [{number}]", low=0)
    if path.stat().st_size < (wanted := offset + 4 * math.prod(shape)):
        raise InputError(f"is truncated: {header.path.name} declares {wanted} bytes", path)
    values = np.fromfile(path, "<f4", math.prod(shape), offset=offset).reshape(shape)
    if not (abs(values) < 1e6).all():
        raise InputError(f"has values in its '{name}' that are no factors; it must hold little-endian floats")
    return values


def _expanded(components: _Components, scanner: PetGeometry) -> np.ndarray:
    views, rows, columns = scanner.sinogram_shape[-3:]
    pair_rows, crystals = scanner.ring_pair_rows(), components.crystals
    first, second = pairs = np.nonzero(pair_rows >= 0)
    to_rows = sparse.csr_matrix(
        (components.ring_pairs[pairs], (pair_rows[pairs], np.arange(len(first)))), (rows, len(first))
    )
    ends = crystal_pairs(crystals.shape[1] // 2, columns)
    gains, plane = np.zeros((views, rows, columns), np.float32), np.zeros(rows, int)
    for view, (near, far) in enumerate(ends.swapaxes(0, 1)):
        products = crystals.take(near, 1)[first] * crystals.take(far, 1)[second]
        pattern = components.interference[:, view % components.interference.shape[1]]
        gains[view * views // ends.shape[1]] += (to_rows @ products) * pattern
    plane[pair_rows[pairs]] = first + second
    gains *= components.geometric[plane]
    return gains


def _live_crystals(header: Interfile, raw: PetCounts, tracer: Tracer, shape: tuple[int, ...]) -> np.ndarray:
    """(ring, crystal), as a mean over the scan's decays. A frame or gate then differs from that by one factor."""
    if raw.singles is None or raw.read_spans is None or raw.duration_s is None:
        raw.warnings.append("The data has no singles rates, so dead time is not corrected and the activity reads low.")
        return np.ones(shape, np.float32)
    rings, around = shape[0], -(-shape[1] // _BUCKET[1])
    buckets = np.arange(rings)[:, None] // _BUCKET[0] * around + np.arange(around)
    losses = [_component(header, f"{kind} ring DT parameters", 1) for kind in ("paralyzing", "non-paralyzing")]
    if raw.singles.buckets.max() >= (count := int(buckets.max()) + 1) or any(len(each) != rings for each in losses):
        raise InputError(f"has no dead-time parameters for the {raw.singles.buckets.max() + 1} buckets of the data")
    edges = np.linspace(0, raw.duration_s, min(math.ceil(raw.duration_s / _STEP_S), _MOST_STEPS) + 1)
    times = (edges[1:] + edges[:-1]) / 2
    rates = raw.singles.at(times, count)[:, buckets] / _BLOCKS_IN_BUCKET
    # The file has the paralysing time with a minus sign.
    live = live_share_of_time(rates, -losses[0][:, None], losses[1][:, None])
    if not 0.05 < live.min() <= live.max() < 1.05:
        raise InputError(f"gives live times of {live.min():.3g} to {live.max():.3g} with the data's singles rates")
    weights, pairs = np.array([tracer.surviving(time, 0) for time in times]) + 1e-300, live.mean((1, 2)) ** 2
    mean, read_spans = float(np.average(pairs, weights=weights)), raw.read_spans
    by_bucket = np.average(live, 0, weights)

    def with_dead_time(spans: np.ndarray) -> PetCounts:
        part = read_spans(spans)
        lived, decayed = (
            np.diff(np.interp(part.spans, edges, np.cumsum([0, *each]))).sum() for each in (weights * pairs, weights)
        )
        share = lived / decayed if decayed else mean
        return replace(part, alive=share / mean, facts=part.facts | {"live_time": round(float(share), 4)})

    raw.read_spans, raw.facts = with_dead_time, raw.facts | {"live_time": round(mean, 4)}
    by_bucket *= math.sqrt(mean) / by_bucket.mean()
    return by_bucket.repeat(_BUCKET[1], 1)[:, : shape[1]].astype(np.float32)
