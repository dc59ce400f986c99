"""Photons of one energy, followed through an elliptic cylinder of water onto a flat panel that adds up their energy.

It shares nothing with the library's model of scatter. Compton scatter follows Klein and Nishina, to any order, and
coherent scatter is drawn from a narrow forward cone.
"""

import numpy as np
import xraydb
from scipy import ndimage

from hybrid_recon.operators import XrayGeometry

KEV, _COHERENT_RAD, _SMOOTHED_SHARE = 60.0, 0.1, 0.03
_ENERGIES = np.linspace(5, KEV, 56)
_PER_MM = {kind: xraydb.material_mu("water", 1000 * _ENERGIES, kind=kind) / 10 for kind in ("total", "incoh", "coh")}
WATER_PER_MM = float(_PER_MM["total"][-1])


def scatter(geometry: XrayGeometry, half_axes: tuple[float, float], photons: int, views: int = 7) -> np.ndarray:
    """(view, row, column), as a share of the flat. So many `views` of a quarter turn are simulated, and mirrored."""
    rng, angles = np.random.default_rng(0), np.linspace(0, 90, views)
    frames = np.stack([_frame(geometry, half_axes, np.radians(angle), photons, rng) for angle in angles])
    folded = np.abs((geometry.angles_deg + 90) % 180 - 90)
    between = np.einsum("va,arc->vrc", (1 - np.abs(folded[:, None] - angles) / angles[1]).clip(0), frames)
    return np.where((geometry.angles_deg % 180 > 90)[:, None, None], between[..., ::-1], between)


def _frame(
    geometry: XrayGeometry, half_axes: tuple[float, float], angle: float, photons: int, rng: np.random.Generator
) -> np.ndarray:
    """In the scanner's frame: x runs along the columns, y from the source to the panel, and z along the rows."""
    near, far = geometry.source_to_center_mm, geometry.source_to_detector_mm
    half = np.array([geometry.columns * geometry.column_mm, geometry.rows * geometry.row_mm]) / 2
    to_circle = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) / half_axes
    heading = np.insert(rng.uniform(-half, half, (photons, 2)), 1, far, axis=1)
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    place, kev = np.tile([0, -near, 0.0], (photons, 1)), np.full(photons, KEV)
    frame, scattered = np.zeros((geometry.rows, geometry.columns)), False
    while len(kev):
        p, d = place[:, :2] @ to_circle, heading[:, :2] @ to_circle
        a, b = (d * d).sum(1) + 1e-20, (p * d).sum(1)
        root = np.sqrt((b * b - a * ((p * p).sum(1) - 1)).clip(0))
        total, compton, coherent = (np.interp(kev, _ENERGIES, table) for table in _PER_MM.values())
        path = ((-b - root) / a).clip(0) + rng.exponential(1 / total)
        leaves = path > (root - b) / a
        if scattered:
            out = leaves & (heading[:, 1] > 1e-6)
            x, _, z = (place[out] + heading[out] * ((far - near - place[out, 1]) / heading[out, 1])[:, None]).T
            frame += np.histogram2d(z, x, frame.shape, np.outer(half[::-1], [-1, 1]), weights=kev[out] / KEV)[0]
        draw = rng.uniform(0, total)
        on, elastic = ~leaves & (draw < compton + coherent), draw > compton
        place, heading, kev, elastic = (place + heading * path[:, None])[on], heading[on], kev[on], elastic[on]
        cosine = np.where(elastic, np.cos(rng.rayleigh(_COHERENT_RAD, len(kev))), _klein_nishina(kev, rng))
        aside = np.cross(heading, rng.normal(size=heading.shape))
        aside *= (np.sqrt(1 - cosine**2) / np.linalg.norm(aside, axis=1))[:, None]
        heading, scattered = heading * cosine[:, None] + aside, True
        kev = np.where(elastic, kev, kev / (1 + kev / 511 * (1 - cosine)))
    return ndimage.gaussian_filter(frame, _SMOOTHED_SHARE * geometry.columns) * frame.size / photons


def _klein_nishina(kev: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cosine of each photon's angle, by rejection."""
    cosines, waiting = np.empty(len(kev)), np.arange(len(kev))
    while len(waiting):
        cosines[waiting] = cosine = rng.uniform(-1, 1, len(waiting))
        kept = 1 / (1 + kev[waiting] / 511 * (1 - cosine))
        waiting = waiting[rng.uniform(0, 2, len(waiting)) > kept**2 * (kept + 1 / kept - 1 + cosine**2)]
    return cosines
