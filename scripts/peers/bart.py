"""BART, the peer, on planes held in memory. It needs the `bart` command (Debian: `apt-get install bart`)."""

import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.formats.cfl import read_cfl, write_cfl
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.operators import fftc
from hybrid_recon.operators.coils import root_sum_of_squares


class Bart:
    """`ecalib` and `pics -l1` on one plane, through files in `folder`. A noise scan is used for whitening."""

    def __init__(self, plane: Plane, folder: Path) -> None:
        self._folder = folder
        identity = torch.eye(len(plane.kspace), dtype=torch.complex64)
        whitening = identity if plane.noise is None else whitening_matrix(plane.noise)
        self._plane = plane
        self._colouring = torch.linalg.inv(whitening)
        write_cfl(folder / "kspace", mix_coils(whitening, plane.kspace).permute(1, 2, 0)[:, :, None].numpy())

    def ecalib(self, sets: int, crop: float = 0.8) -> None:
        _bart(self._folder, "ecalib", f"-m{sets}", f"-c{crop}", "kspace", "maps")

    def pics(self, weight: float, iterations: int = 100) -> None:
        _bart(self._folder, "pics", "-S", "-l1", f"-r{weight}", f"-i{iterations}", "kspace", "maps", "image")

    def coil_images(self) -> Tensor:
        """The last result as the scanner's coils see it: (coil, row, column)."""
        maps, image = (torch.from_numpy(np.array(read_cfl(self._folder / f"{name}.cfl"))) for name in ("maps", "image"))
        rows, columns = image.shape[:2]
        coil_images = maps.reshape(rows, columns, len(self._colouring), -1) * image.reshape(rows, columns, 1, -1)
        coil_images = mix_coils(self._colouring, coil_images.sum(3).permute(2, 0, 1))
        # BART's FFT differs from ours by a constant phase for some sizes.
        return coil_images * (fftc(coil_images).conj() * self._plane.kspace).sum().sgn()


class RadialBart:
    """`nufft -i`, `ecalib` and `pics` with total variation on the first slice of a scan, whitened by its noise."""

    def __init__(self, scan: RadialScan, folder: Path) -> None:
        self._folder, side = folder, scan.side
        kspace, spokes = next(scan.slices())
        whitening = torch.eye(len(kspace), dtype=kspace.dtype) if scan.noise is None else whitening_matrix(scan.noise)
        self._colouring = torch.linalg.inv(whitening)
        # A fixed scale, so that one λ means the same for every slice.
        self._scale = float(kspace.abs().max()) / 100
        write_cfl(folder / "kspace", (mix_coils(whitening, kspace) / self._scale).permute(2, 1, 0)[None].numpy())
        write_cfl(folder / "path", np.pad(spokes.trajectory, ((0, 0), (0, 0), (0, 1))).T)
        write_cfl(
            folder / "weights", (spokes.density_weights() / spokes.density_weights().max()).sqrt().T[None].numpy()
        )
        _bart(folder, "nufft", "-i", "-t", f"-d{side}:{side}:1", "path", "kspace", "coils")
        _bart(folder, "fft", "-u", "3", "coils", "grid")
        _bart(folder, "ecalib", "-m1", "-r20", "-t0.0004", "grid", "maps")

    def pics(self, weight: float, iterations: int) -> Tensor:
        """The root-sum-of-squares (y, x). The density weights make ADMM converge in far fewer iterations."""
        options = ["-S", "-w1", f"-RT:3:0:{weight}", f"-i{iterations}", f"-u{10 * weight}", "-pweights", "-tpath"]
        _bart(self._folder, "pics", *options, "kspace", "maps", "image")
        maps, image = (torch.from_numpy(np.array(read_cfl(self._folder / f"{name}.cfl"))) for name in ("maps", "image"))
        coil_images = (maps.reshape(*image.shape, -1) * image[..., None]).permute(2, 1, 0)
        return root_sum_of_squares(mix_coils(self._colouring, coil_images)) * self._scale


def best_weight(score: Callable[[float], float], usual: float) -> tuple[float, float]:
    """The highest `score` as λ is halved or doubled from the `usual` one, and that λ."""
    score_at, step = cache(lambda step: score(usual * 2**step)), 0
    for direction in (-1, 1):
        while abs(step) < 6 and score_at(step + direction) > score_at(step):
            step += direction
    return score_at(step), usual * 2**step


def _bart(folder: Path, *arguments: str) -> None:
    if shutil.which("bart") is None:
        raise SystemExit("error: this comparison needs the `bart` command")
    subprocess.run(["bart", *arguments], cwd=folder, check=True, capture_output=True)
