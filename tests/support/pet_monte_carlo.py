"""Photons followed one at a time through a cylinder of water, with any number of scatters.

It shares nothing with the library: its attenuation is xraydb's, and its normalisation comes from the solid angle.
"""

import math

import numpy as np
import xraydb
from numba import njit

RADIUS, LENGTH = 100.0, 240.0  # of the water, in mm, which is longer than the scanner
CENTRE, INSERT, INSERT_RADIUS = (10.0, -6.0), (45.0, 9.0), 32.0
SCANNER, RINGS, RING_MM = 300.0, 10, 18.0
VIEWS, COLUMNS, COLUMN_MM = 36, 48, 8.0
TOF_BINS, TOF_BIN_MM, TOF_FWHM_MM = 9, 37.5, 60.0
WINDOW_KEV, RESOLUTION = (425.0, 650.0), 0.14


@njit(inline="always")
def _to_circle(x, y, u, v, radius):
    a, b = u * u + v * v + 1e-18, x * u + y * v
    return (math.sqrt(max(b * b - a * (x * x + y * y - radius**2), 0.0)) - b) / a


@njit(fastmath=True)
def _follow(x, y, z, u, v, w, per_mm):
    """Where it meets the ring, its path and how often it scattered; −1 for that if it is not counted."""
    kev, path, scatters = 511.0, 0.0, 0
    while True:
        way_out = min(_to_circle(x - CENTRE[0], y - CENTRE[1], u, v, RADIUS), (math.copysign(LENGTH / 2, w) - z) / w)
        flight = -math.log(1 - np.random.random()) / per_mm[int(kev)]
        if flight >= way_out:
            break
        x, y, z, path, scatters = x + flight * u, y + flight * v, z + flight * w, path + flight, scatters + 1
        while True:
            cosine = 2 * np.random.random() - 1
            kept = 1 / (1 + kev / 511 * (1 - cosine))
            if 2 * np.random.random() < kept**2 * (kept + 1 / kept - 1 + cosine**2):
                break
        kev *= kept
        if kev < 320:
            return x, y, z, path, -1
        turn, sine, flat = 2 * math.pi * np.random.random(), math.sqrt(1 - cosine**2), math.sqrt(1 - w * w + 1e-18)
        up, side = sine * math.cos(turn), sine * math.sin(turn)
        u, v, w = (
            cosine * u + (up * u * w - side * v) / flat,
            cosine * v + (up * v * w + side * u) / flat,
            cosine * w - up * flat,
        )
    flight = _to_circle(x, y, u, v, SCANNER)
    x, y, z = x + flight * u, y + flight * v, z + flight * w
    seen = kev + np.random.normal() * RESOLUTION * math.sqrt(511 * kev) / 2.355
    return (
        x,
        y,
        z,
        path + flight,
        scatters if abs(z) < RINGS * RING_MM / 2 and WINDOW_KEV[0] < seen < WINDOW_KEV[1] else -1,
    )


@njit(fastmath=True)
def _count(decays, per_mm):
    np.random.seed(0)
    counts = np.zeros((2, TOF_BINS, VIEWS, RINGS, RINGS, COLUMNS), np.float32)
    for _ in range(decays):
        distance, turn = RADIUS * math.sqrt(np.random.random()), 2 * math.pi * np.random.random()
        x, y = CENTRE[0] + distance * math.cos(turn), CENTRE[1] + distance * math.sin(turn)
        if math.hypot(x - INSERT[0], y - INSERT[1]) < INSERT_RADIUS:
            continue
        z, w, turn = LENGTH * (np.random.random() - 0.5), 2 * np.random.random() - 1, 2 * math.pi * np.random.random()
        u, v = math.sqrt(1 - w * w) * math.cos(turn), math.sqrt(1 - w * w) * math.sin(turn)
        x1, y1, z1, path1, scatters1 = _follow(x, y, z, u, v, w, per_mm)
        if scatters1 < 0:
            continue
        x2, y2, z2, path2, scatters2 = _follow(x, y, z, -u, -v, -w, per_mm)
        if scatters2 < 0:
            continue
        # The line from the first end to the second runs along (−sin a, cos a), with a in the half turn of the views.
        angle = (math.atan2(x1 - x2, y2 - y1) + math.pi / VIEWS / 2) % (2 * math.pi) - math.pi / VIEWS / 2
        if angle >= math.pi - math.pi / VIEWS / 2:
            angle, z1, z2, path1, path2 = angle - math.pi, z2, z1, path2, path1
        column = math.floor((x1 * math.cos(angle) + y1 * math.sin(angle)) / COLUMN_MM + COLUMNS / 2)
        along = (path1 - path2) / 2 + np.random.normal() * TOF_FWHM_MM / 2.355
        tof = min(max(math.floor(along / TOF_BIN_MM + TOF_BINS / 2), 0), TOF_BINS - 1)
        first, second = int(z1 / RING_MM + RINGS / 2), int(z2 / RING_MM + RINGS / 2)
        if 0 <= column < COLUMNS:
            counts[min(scatters1 + scatters2, 1), tof, int(angle * VIEWS / math.pi + 0.5), first, second, column] += 1
    return counts


def simulate(decays):
    """Trues, scatter (tof, view, row, column), and the counts (row, column) of 1 mm through the water's activity.

    The rows are those of a span of 1, in the order 0, −1, +1 and so on.
    """
    per_mm = xraydb.material_mu("H2O", 1000.0 * np.arange(513).clip(300), density=1) / 10
    gaps = [0, *(sign * gap for gap in range(1, RINGS) for sign in (-1, 1))]
    first, second = np.array([(a, a + gap) for gap in gaps for a in range(RINGS) if 0 <= a + gap < RINGS]).T
    trues, scatter = _count(decays, per_mm)[:, :, :, first, second]
    chord = 2 * np.sqrt(SCANNER**2 - ((np.arange(COLUMNS) - (COLUMNS - 1) / 2) * COLUMN_MM) ** 2)
    cosine = chord / np.hypot(chord, (second - first)[:, None] * RING_MM)
    counted = sum(math.erf(abs(edge - 511) / (RESOLUTION * 511 / 2.355) / 2**0.5) / 2 for edge in WINDOW_KEV)
    density = decays / (math.pi * RADIUS**2 * LENGTH)
    return trues, scatter, density * counted**2 / (2 * VIEWS) * COLUMN_MM * RING_MM**2 * cosine**4 / chord
