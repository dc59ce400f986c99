"""The unit of a stored trajectory, which most formats leave open."""

import numpy as np

from hybrid_recon.errors import InputError

UNITS = ("cycles/fov", "cycles/pixel", "rad/pixel", "nyquist", "1/m", "rad/m", "1/cm", "1/mm", "rad/mm")
_CLOSE, _PLAUSIBLE = 0.12, 0.45  # as logarithms of the reach over the matrix's


def in_cycles(
    points: np.ndarray, matrix: np.ndarray, fov_mm: np.ndarray, unit: str | None
) -> tuple[np.ndarray, list[str]]:
    """(..., axis) in cycles over the field of view, and warnings. The default `unit` best fills the matrix."""
    size, fov = matrix[: points.shape[-1]].astype(float), fov_mm[: points.shape[-1]]
    turn = 2 * np.pi
    scales = 1 + 0 * size, size, size / turn, size / 2, fov / 1e3, fov / 1e3 / turn, fov / 10, fov, fov / turn
    factors = dict(zip(UNITS, scales, strict=True))
    if not np.isfinite(points).all():
        raise InputError("its trajectory holds NaN or infinite values")
    if unit is not None:
        return points * factors[unit], []
    if not (reach := np.abs(points).reshape(-1, len(size)).max(0))[:2].all():
        raise InputError("its trajectory does not move along both kx and ky")
    misses = {name: abs(np.log((2 * reach * factor / size).max())) for name, factor in factors.items()}
    if misses[unit := min(misses, key=misses.__getitem__)] > _PLAUSIBLE:
        raise InputError(
            f"its trajectory reaches {reach.max():.4g}, which fills a matrix of {matrix[0]} in no usual unit; give "
            f"`trajectory.units`, one of {', '.join(UNITS)}"
        )
    spanned = (2 * reach * factors[unit] / size).max()
    doubt = (
        f"The trajectory was taken to be in {unit}, in which it spans {spanned:.0%} of the "
        "matrix. If the image has the wrong size, give `trajectory.units`."
    )
    return points * factors[unit], [doubt] * bool(misses[unit] > _CLOSE)
