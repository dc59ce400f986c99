"""How much of the error of a spike or of one movement is removed: `python -m scripts.results.motion DATA`."""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.steadying import steadied
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.mri.simulate.movement import two_positions
from hybrid_recon.operators.coils import plain_image

_SIDE, _PIXELS = 128, 4.0
_SPIKE = 0.3  # of the norm of all of k-space


def _subjects(data: Path, split: str, rng: np.random.Generator) -> Iterator[tuple[Tensor, Tensor]]:
    """As `two_positions`: the middle slice of one volume of each source, and any measured head."""
    entries = [each for each in json.loads((data / "manifest.json").read_text("utf-8")) if each["split"] == split]
    for entry in {each["source"]: each for each in entries if each["kind"] == "mri"}.values():
        image = np.asarray(nibabel.load(data / entry["file"]).dataobj[:, :, entry["shape"][2] // 2], np.float32)  # type: ignore[attr-defined]
        angle = rng.uniform(0, 2 * np.pi)
        shift = _PIXELS * np.sin(angle), _PIXELS * np.cos(angle)
        yield two_positions(torch.from_numpy(image.T.copy()), _SIDE, shift, rng, snr=50)
    for entry in (each for each in entries if each["kind"] == "kspace" and each["shape"][1] >= 8):
        kspace = torch.from_numpy(np.load(data / entry["file"])[0])
        ramp = torch.exp(-2j * torch.pi * _PIXELS / 2**0.5 * torch.fft.fftshift(torch.fft.fftfreq(kspace.shape[-1])))
        yield torch.stack([kspace, kspace * ramp.outer(ramp)]), torch.zeros_like(kspace)


def _error(kspace: Tensor, truth: Tensor, corrected: bool) -> float:
    """Gaps are filled by SENSE, so that no network's prior hides what is left."""
    plane = Plane(kspace, (kspace != 0).any(0))
    if corrected:
        scan = steadied(CartesianScan(kspace[None, None].clone()))
        plane = Plane(scan.kspace[0, 0], scan.mask[0, 0])
    estimate = plane.kspace
    if not plane.mask.all():
        problem = Calibration(map_sets=1)(plane)
        estimate = problem.predict(problem.least_squares(torch.zeros_like(problem.start), problem.fold_damping, 12))
    return float((plane.completed_image(estimate) - truth).norm() / truth.norm())


def measure_motion(data: Path, split: str = "test") -> dict[str, float]:
    """Relative errors in percent, against the fully sampled image of the subject where the centre of k-space saw it."""
    rng, errors = np.random.default_rng(0), defaultdict[str, list[tuple[float, float]]](list)
    for positions, noise in _subjects(data, split, rng):
        side, truths = positions.shape[-1], plain_image(positions)
        for acceleration in (1, 3):
            mask = sampling_mask((side, side), "uniform_1d", acceleration, rng, centre=side // 8)
            line = int(rng.integers(side // 4, 3 * side // 4))
            still, moved = (positions[0] + noise) * mask, (positions[1] + noise) * mask
            moved[:, :line], spiked = still[:, :line], still.clone()
            spiked[:, *mask.nonzero()[rng.integers(int(mask.sum()))]] += _SPIKE * still.norm() / len(still) ** 0.5
            for name, kspace in {"still": still, "spike": spiked, "movement": moved}.items():
                truth = truths[int(name == "movement" and line <= side // 2)]
                errors[f"{acceleration}x/{name}"].append((_error(kspace, truth, False), _error(kspace, truth, True)))
    figures: dict[str, float] = {}
    for name, pairs in errors.items():
        before, after = np.array(pairs).T.clip(1e-6)  # A measured head is its own truth.
        figures |= {f"{name}/scans": len(pairs), f"{name}/halved": int((after <= before / 2).sum())}
        figures |= {f"{name}/before": 100 * before.mean(), f"{name}/after": 100 * after.mean()}
        figures[f"{name}/worst_change_db"] = 20 * np.log10(after / before).max()
    return figures


if __name__ == "__main__":
    for key, value in measure_motion(Path(sys.argv[1]), *sys.argv[2:]).items():
        print(f"{key}: {value:.2f}")
