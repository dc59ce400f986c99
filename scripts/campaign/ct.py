"""CT scans of any beam, and their flaws."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from scipy import ndimage

from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.geometry import centred_positions
from scripts.campaign.objects import drawn, random_object
from scripts.campaign.trial import Flaw, Scanner, describe
from scripts.corrections.scans import Rod, shadows

Rng = np.random.Generator


@dataclass
class Ct:
    """`true` is the scanner, and `told` what its description says. `counts` are (view, row, column)."""

    bundle: str
    true: XrayGeometry
    told: dict[str, Any]
    parts: list[Rod]
    photons: float
    truth: np.ndarray
    shifts: np.ndarray | float = 0.0
    hardening: float = 0.0
    _counts: np.ndarray | None = None

    def __str__(self) -> str:
        return f"{self.true.beam} CT"

    def counts(self, rng: Rng) -> np.ndarray:
        """They are drawn when first asked for, so flaws of the geometry come first."""
        if self._counts is None:
            lines, true = shadows(self.true, self.parts, self.shifts), self.true
            if true.beam == "cone":
                rises = centred_positions(true.rows, true.row_mm)[:, None]
                lines = lines * np.hypot(1, rises / np.hypot(true.source_to_detector_mm, true.column_positions))
            bent = lines * (1 - self.hardening * lines / lines.max())
            lines = np.broadcast_to(bent * lines.sum() / bent.sum(), true.sinogram_shape)
            self._counts = rng.poisson(self.photons * np.exp(-lines)).astype(np.float32)
        return self._counts

    def write(self, folder: Path, rng: Rng) -> Path:
        counts, true = self.counts(rng), self.true
        image = {"shape": list(true.image_shape), "voxel_mm": [float(size) for size in true.voxel_mm]}
        keys = {"kind": "ct", "geometry": self.told, "image": image}
        bare = keys | {"axes": ["view", "row", "column"], "photons": self.photons}
        if (form := rng.random()) < 0.3 and true.beam == "parallel":
            with h5py.File(folder / "raw.h5", "w") as file:
                flats = rng.poisson(self.photons, (40, *counts.shape[1:])).astype(np.float32)
                file.create_group("exchange").update(data=counts, data_white=flats, theta=self.told["angles_deg"])
            return describe(folder, data="raw.h5", **keys)
        if form > 0.7:
            for number, frame in enumerate(counts):
                tifffile.imwrite(folder / f"view_{number}.tif", frame)
            return describe(folder, data="view_*.tif", **bare)
        return describe(folder, data=counts, **bare)


def _draw(rng: Rng) -> Ct:
    beam, side = str(rng.choice(["parallel", "fan", "cone"], p=[0.45, 0.4, 0.15])), int(rng.integers(44, 65))
    pixel, slices = float(rng.choice([0.01, 0.3, 1.0, 3.0])), 4 if beam == "cone" else int(rng.integers(1, 3))
    sparse, zoom = beam != "cone" and rng.random() < 0.3, 1.0 if beam == "parallel" else float(rng.uniform(1.3, 2))
    arc = 360 if beam != "parallel" or rng.random() < 0.4 else 180
    views = int((rng.uniform(0.3, 0.5) if sparse else rng.uniform(1, 1.3)) * side * arc / 180)
    angles = float(rng.uniform(0, 360)) + np.arange(views) * arc / views
    lengths: dict[str, Any] = {"column_mm": zoom * pixel, "row_mm": zoom * pixel}
    if beam != "parallel":
        radius = side * pixel * float(rng.uniform(2, 4))
        lengths |= {"source_to_center_mm": radius, "source_to_detector_mm": zoom * radius}
    sizes: dict[str, Any] = {"columns": side + 12, "image_shape": (side, side, slices), "voxel_mm": (pixel,) * 3}
    sizes |= {"beam": beam} | ({"rows": 8} if beam == "cone" else {})
    true = XrayGeometry(angles_deg=angles, **sizes, **lengths)
    per_mm = rng.uniform(1, 4) / (side * pixel)
    parts = [(*part[:4], part[4] * per_mm) for part in random_object(side * pixel / 2, rng)]
    truth = np.tile(drawn(parts, centred_positions(side, pixel), pixel), (slices, 1, 1))
    told = {"beam": beam, "angles_deg": angles.tolist(), **lengths}
    return Ct("pd_unet" if sparse else "deep_ir", true, told, parts, float(10 ** rng.uniform(4, 5.5)), truth)


def axis_off(scan: Ct, strength: float, rng: Rng) -> None:
    scan.true = replace(scan.true, column_offset_mm=rng.choice([-1, 1]) * (0.5 + 4 * strength) * scan.true.column_mm)


def angles_reversed(scan: Ct, strength: float, rng: Rng) -> None:
    scan.told["angles_deg"] = [-angle for angle in scan.told["angles_deg"]]


def range_wrong(scan: Ct, strength: float, rng: Rng) -> None:
    angles, factor = np.array(scan.told["angles_deg"]), 1 + rng.choice([-1, 1]) * (0.02 + 0.1 * strength)
    scan.told["angles_deg"] = (angles.mean() + factor * (angles - angles.mean())).tolist()


def jitter(scan: Ct, strength: float, rng: Rng) -> None:
    scan.shifts = 1.5 * strength * rng.normal(size=len(scan.true.angles_deg))


def hardening(scan: Ct, strength: float, rng: Rng) -> None:
    scan.hardening = 0.3 * strength


def crosstalk(scan: Ct, strength: float, rng: Rng) -> None:
    counts, share = scan.counts(rng), 0.05 + 0.15 * strength
    counts[...] = ndimage.convolve1d(counts, [share, 1 - 2 * share, share], mode="reflect")


def beam_drifts(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng)
    counts *= np.linspace(1, 1 - 0.3 * strength, len(counts))[:, None, None]


def rings(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng)
    counts *= 1 + 0.1 * strength * rng.normal(size=counts.shape[1:]) * (rng.random(counts.shape[1:]) < 0.1)


def saturation(scan: Ct, strength: float, rng: Rng) -> None:
    np.minimum(scan.counts(rng), scan.photons * (1 - 0.5 * strength), out=scan.counts(rng))


def zingers(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng)
    counts[rng.random(counts.shape) < 0.003 * strength] += 2 * scan.photons


def dead_pixels(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng)
    counts[..., rng.integers(counts.shape[2], size=1 + int(3 * strength))] = rng.choice([0, np.nan])


def no_beam(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng)
    first = rng.integers(len(counts))
    counts[first : first + 1 + int(0.06 * strength * len(counts))] *= 0.002


def half_copied(scan: Ct, strength: float, rng: Rng) -> None:
    counts = scan.counts(rng).reshape(-1)
    counts[int(len(counts) * (0.98 - 0.6 * strength)) :] = 0


CT = Scanner(
    _draw,
    [
        Flaw(axis_off, "axis|column_offset"),
        Flaw(angles_reversed, "reverse_angles|other way", lambda scan: scan.true.beam != "parallel"),
        Flaw(range_wrong, "range|angles"),
        Flaw(jitter, "drift|jitter|shift"),
        Flaw(hardening, "harden"),
        Flaw(crosstalk, "crosstalk|spread"),
        Flaw(beam_drifts, "flux|beam's level"),
        Flaw(rings, r"\brings?\b|stripe"),
        Flaw(saturation, "saturat"),
        Flaw(zingers, "zinger"),
        Flaw(dead_pixels, "dead|no weight"),
        Flaw(no_beam, "no beam|without beam|usual beam"),
        Flaw(half_copied, "blank|copied"),
    ],
)
