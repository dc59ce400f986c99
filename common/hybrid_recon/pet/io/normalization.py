"""Each bin's efficiency before attenuation: what the description or the file gives, and what the counts show."""

from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.operators import PetGeometry
from hybrid_recon.pet.calibration.decay import Tracer
from hybrid_recon.pet.calibration.gaps import find_holes, live_share, pairs_in_rows, shows
from hybrid_recon.pet.io.companions import read_companion
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription
from hybrid_recon.pet.io.siemens import norm_header
from hybrid_recon.pet.io.siemens_norm import siemens_gains

# Over the usual efficiency. Beyond these a factor stands for a gap, as STIR's huge or tiny ones do.
_PLAUSIBLE = 1e-4, 20


def described_gains(raw: PetCounts, keys: InterfileDescription, folder: Path, tracer: Tracer) -> np.ndarray:
    """They broadcast to (tof, view, row, column)."""
    own = np.asarray(raw.normalization, np.float32)
    if keys.normalization is None:
        return own if raw.normalized else as_counts_show(raw, own, keys.ring_pairs_summed)
    if isinstance(keys.normalization, str) and (header := norm_header(locate(keys.normalization, folder)[0])):
        if keys.normalization_inverted:
            raise InputError("has `normalization_inverted`, and Siemens' components are never inverted; leave it out")
        given = siemens_gains(header, raw, tracer)
        return given * (own > 0) if raw.normalized else as_counts_show(raw, given, False)
    given = read_companion("normalization", raw, keys, folder)
    given = plausible(1 / given if keys.normalization_inverted else given, raw.warnings)
    if not raw.normalized:
        return as_counts_show(raw, given, keys.ring_pairs_summed)
    # Events tell of their own gaps and ring pairs, where the given factors cannot.
    return given * (own if given.shape[2] == 1 or keys.ring_pairs_summed else own > 0)


def plausible(gains: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Zero where a factor cannot be a detector's."""
    gains = np.where(np.isfinite(gains) & (gains > 0), gains, np.float32(0))
    sample = gains.ravel()[:: gains.size // 10**6 * 2 + 1]
    if sample.any():
        low, high = np.multiply(_PLAUSIBLE, float(np.quantile(sample[sample > 0], 0.6)))
        if count := int((wild := (gains > high) | ((gains < low) & (gains > 0))).sum()):
            warnings.append(
                f"{count} normalization factors are near zero or huge, and their bins were given no weight."
            )
            gains[wild] = 0
    return gains


def as_counts_show(raw: PetCounts, gains: np.ndarray, pairs_summed: bool | None) -> np.ndarray:
    """`gains` (tof, view, row, column), with the gaps, dead blocks and ring pairs that they leave out."""
    scanner = raw.scanner
    if raw.rows is not None:
        gains = gains * raw.spread(np.ones((1, 1, len(raw.rows), 1), np.float32))
    counts = np.nan_to_num(raw.counts.real.sum(0, dtype=np.float32), copy=False, posinf=0, neginf=0)
    usable, unknown = gains.max(0) > 0, ~np.isfinite(raw.counts.real.sum(0))
    usable = usable & ~unknown if unknown.any() else usable
    share = _live_share(raw, abs(counts), usable, uniform=gains.shape[1] == gains.shape[3] == 1)
    if (lost := int((np.broadcast_to(usable, counts.shape) & (share < 1)).sum())) > 0:
        raw.warnings.append(
            f"The counts show detector gaps or dead blocks in {lost / counts.size:.1%} of the bins, where no "
            "normalization has them. They are modelled as missing."
        )
        gains = gains * share
    if pairs_summed is None and (pairs_in_rows(scanner) > 1).any():
        by_row = np.broadcast_to(gains.mean(0), counts.shape).sum((0, 2), dtype=float)
        if pairs_summed := shows(
            counts.sum((0, 2), dtype=float) / np.where(by_row > 0, by_row, np.nan), pairs_in_rows(scanner)
        ):
            raw.warnings.append(
                "Each plane's counts follow the number of ring pairs that it sums, so that number is modelled; "
                "`ring_pairs_summed` can say so."
            )
    raw.facts |= {"ring_pairs_summed": True} if pairs_summed else {}
    return gains * _pairs(scanner) if pairs_summed else gains


def _live_share(raw: PetCounts, counts: np.ndarray, usable: np.ndarray, uniform: bool) -> np.ndarray:
    """Of each bin's crystal pairs. Unless it is `uniform`, the normalisation has the gaps that only thin a bin out."""
    (views, _, columns), share = counts.shape, None
    if columns < raw.crystals and raw.crystals >= 2 * views:
        share = live_share(counts, raw.scanner, raw.crystals, raw.block if uniform else (0, 0))
    if share is None:
        return ~find_holes(counts, usable, raw.scanner)
    if not uniform:
        share = share / share.max((0, 2), keepdims=True).clip(1e-6)
    return share * ~find_holes(counts, usable & (share > 0), raw.scanner)


def _pairs(scanner: PetGeometry) -> np.ndarray:
    return pairs_in_rows(scanner).astype(np.float32)[:, None]
