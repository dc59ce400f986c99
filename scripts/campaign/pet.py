"""PET scans of direct planes, and their flaws."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.operators import XrayGeometry
from hybrid_recon.operators.xray.geometry import centred_positions
from scripts.campaign.objects import drawn, random_object
from scripts.campaign.trial import Flaw, Scanner, describe
from scripts.corrections.scans import shadows

Rng = np.random.Generator
_WATER_PER_MM = 0.0096


@dataclass
class Pet:
    """`keys` are those of its description. Its `data` is (view, row, column)."""

    truth: np.ndarray
    keys: dict[str, Any]
    bundle: str = field(default="hyper_dpr", init=False)

    def __str__(self) -> str:
        return "PET"

    def write(self, folder: Path, rng: Rng) -> Path:
        return describe(folder, kind="pet", axes=["view", "row", "column"], **self.keys)


def _draw(rng: Rng) -> Pet:
    side, pixel, slices = int(rng.integers(40, 57)), float(rng.uniform(3, 5)), int(rng.integers(2, 5))
    sizes: dict[str, Any] = {"image_shape": (side, side, slices), "voxel_mm": (pixel,) * 3}
    views = 2 * int(rng.integers(20, 33))
    geometry = XrayGeometry(
        beam="parallel", angles_deg=np.arange(views) * 180 / views, columns=side + 8, column_mm=pixel, **sizes
    )
    parts = random_object(side * pixel / 2, rng)
    body, along = [(*parts[0][:4], _WATER_PER_MM)], centred_positions(side, pixel)
    gains = rng.uniform(0.85, 1.15, geometry.sinogram_shape)
    trues = shadows(geometry, parts) * np.exp(-shadows(geometry, body)) * gains
    calibration = float(slices * 10 ** rng.uniform(5.3, 6.3) / trues.sum())
    randoms = float(rng.uniform(0.05, 0.4) * calibration * trues.mean())
    keys = {
        "data": rng.poisson(calibration * trues + randoms).astype(np.float32),
        "geometry": {"beam": "parallel", "angles_deg": {"step": 180 / views}, "column_mm": pixel, "row_mm": pixel},
        "image": {"shape": [side, side], "voxel_mm": [pixel, pixel]},
        "attenuation": np.tile(drawn(body, along, pixel), (slices, 1, 1)),
        "normalization": gains,
    }
    truth = np.tile(drawn(parts, along, pixel), (slices, 1, 1))
    return Pet(truth, keys | {"calibration": calibration, "randoms": randoms, "scatter": False})


def axis_off(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["geometry"]["column_offset_mm"] = (0.5 + 3 * strength) * scan.keys["geometry"]["column_mm"]


def angles_doubled(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["geometry"]["angles_deg"]["step"] *= 2


def attenuation_shifted(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["attenuation"] = np.roll(scan.keys["attenuation"], 1 + int(6 * strength), int(rng.integers(1, 3)))


def attenuation_per_cm(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["attenuation"] *= 10


def no_attenuation(scan: Pet, strength: float, rng: Rng) -> None:
    del scan.keys["attenuation"]


def randoms_subtracted(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["data"] -= rng.poisson(scan.keys["randoms"], scan.keys["data"].shape)
    scan.keys["randoms"] = 0


def randoms_left_out(scan: Pet, strength: float, rng: Rng) -> None:
    del scan.keys["randoms"]


def dead_block(scan: Pet, strength: float, rng: Rng) -> None:
    views, _, columns = scan.keys["data"].shape
    track = columns / 2 + 0.6 * columns * np.sin(np.pi * np.arange(views) / views + rng.uniform(0, 2 * np.pi))
    scan.keys["data"] *= np.abs(np.arange(columns) - track[:, None, None]) > 0.5 + 1.5 * strength


def not_a_number(scan: Pet, strength: float, rng: Rng) -> None:
    scan.keys["data"][rng.random(scan.keys["data"].shape) < 0.001 + 0.02 * strength] = np.nan


def half_copied(scan: Pet, strength: float, rng: Rng) -> None:
    counts = scan.keys["data"].reshape(-1)
    counts[int(len(counts) * (0.97 - 0.6 * strength)) :] = 0


PET = Scanner(
    _draw,
    [
        Flaw(axis_off, "axis|column_offset"),
        Flaw(angles_doubled, "angles"),
        Flaw(attenuation_shifted, "attenuation"),
        Flaw(attenuation_per_cm, "1/cm"),
        Flaw(no_attenuation, "attenuation"),
        Flaw(randoms_subtracted, "negative"),
        Flaw(randoms_left_out, "randoms"),
        Flaw(dead_block, "dead|gap"),
        Flaw(not_a_number, "NaN"),
        Flaw(half_copied, "blank|copied"),
    ],
)
