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
from hybrid_recon.mri.trajectory.calibration import dense_lines, fitted_centre
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.operators import fftc, ifftc
from hybrid_recon.operators.coils import plain_image, root_sum_of_squares
from hybrid_recon.operators.fourier import resize_centred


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


class SeriesBart:
    """`ecalib` on the time average, and `pics` over the frames, for zero-filled k-space (frame, coil, ky, kx)."""

    def __init__(self, kspace: Tensor, noise: Tensor | None, folder: Path) -> None:
        self._folder, coils = folder, kspace.shape[1]
        whitening = torch.eye(coils, dtype=kspace.dtype) if noise is None else whitening_matrix(noise)
        kspace = mix_coils(whitening, kspace.transpose(0, 1)).permute(3, 2, 0, 1)
        average = kspace.sum(3) / (kspace != 0).sum(3).clamp_min(1)
        self._scale = float(plain_image(average.permute(2, 1, 0)).max())  # One λ then means the same for every scan.
        write_cfl(folder / "kspace", (kspace / self._scale).reshape(*kspace.shape[:2], 1, coils, *[1] * 6, -1).numpy())
        write_cfl(folder / "average", average[:, :, None].numpy())
        if coils > 1:
            _bart(folder, "ecalib", "-m1", "-c0", "average", "maps")
        else:
            write_cfl(folder / "maps", np.ones(average.shape[:2], np.complex64))
        maps = torch.from_numpy(np.array(read_cfl(folder / "maps.cfl"))).reshape(average.shape).permute(2, 1, 0)
        self._gain = root_sum_of_squares(mix_coils(torch.linalg.inv(whitening), maps)) * self._scale

    def temporal_tv(self, weight: float, iterations: int = 100) -> Tensor:
        """Magnitudes (frame, y, x)."""
        return self._pics(f"-RT:1024:0:{weight}", f"-u{10 * weight}", f"-i{iterations}", "-C5")

    def locally_low_rank(self, weight: float, iterations: int = 100) -> Tensor:
        return self._pics(f"-RL:3:3:{weight}", "-b8", "-m", f"-u{10 * weight}", f"-i{iterations}", "-C5")

    def _pics(self, *options: str) -> Tensor:
        _bart(self._folder, "pics", "-w1", *options, "kspace", "maps", "image")
        image = torch.from_numpy(np.array(read_cfl(self._folder / "image.cfl")))
        return image.reshape(*image.shape[:2], -1).permute(2, 1, 0).abs() * self._gain


class TrajectoryBart:
    """`ecalib` and `pics` on the first block of a scan, with our centre of k-space and our density weights."""

    def __init__(self, scan: TrajectoryScan, folder: Path) -> None:
        block, self._folder = scan.blocks[0], folder
        problem, (coils, _), depth = scan.problem_of(block), block.kspace.shape, len(block.slices)
        self._scale, self._shape = problem.scale, block.shape  # Bright tissue is then near 1, for any λ.
        reference = block.reference
        if reference is None:
            reference = fitted_centre(block, torch.eye(coils, dtype=torch.complex64), dense_lines(block))
        maps = []
        for kspace in resize_centred(reference, block.plane) / reference.abs().max():
            write_cfl(folder / "centre", kspace.permute(2, 1, 0)[:, :, None].numpy())
            _bart(folder, "ecalib", "-m1", "-r24", "-t0.0004", "centre", "own")
            own = (
                torch.from_numpy(np.array(read_cfl(folder / "own.cfl")))
                .reshape(*block.plane[::-1], coils)
                .permute(2, 1, 0)
            )
            # Slices get one phase, which the wavelets along z need.
            maps.append(own * (own.conj() * ifftc(kspace)).sum(0).sgn() if depth > 1 else own)
        write_cfl(folder / "maps", torch.stack(maps).permute(3, 2, 0, 1).numpy())
        write_cfl(folder / "kspace", (block.kspace / self._scale).T[None, :, None].numpy())
        write_cfl(folder / "path", np.pad(block.points, ((0, 0), (0, 3 - block.points.shape[1]))).T)
        write_cfl(folder / "weights", problem.trajectory.weights.sqrt()[None].numpy())
        self._unit, self._axes = block.unit, 7 if depth > 8 else 3

    def pics(self, prior: str, weight: float, iterations: int) -> Tensor:
        """The magnitude (z, y, x), under wavelets (W) or total variation (T)."""
        options = {
            "W": [f"-RW:{self._axes}:0:{weight}", "-e"],
            "T": [f"-RT:{self._axes}:0:{weight}", f"-u{10 * weight}", "-C5"],
        }[prior]
        _bart(
            self._folder, "pics", "-w1", *options, f"-i{iterations}", "-pweights", "-tpath", "kspace", "maps", "image"
        )
        image = torch.from_numpy(np.array(read_cfl(self._folder / "image.cfl")))
        return image.reshape(self._shape[::-1]).permute(2, 1, 0).abs() * self._scale * self._unit


class MultibandBart:
    """SENSE by `pics`, with each band as one set of maps, for k-space (coil, ky, kx) and its single-band reference.

    Each band lies `shift` pixels further along y than the one before.
    """

    def __init__(self, kspace: Tensor, reference: Tensor, shift: int, folder: Path) -> None:
        self._folder, self._shift, maps = folder, shift, []
        self._scale = float(plain_image(kspace).max())
        for band, own in enumerate(reference / reference.abs().max()):
            write_cfl(folder / "centre", own.permute(2, 1, 0)[:, :, None].numpy())
            _bart(folder, "ecalib", "-m1", "-r24", "centre", "own")
            maps.append(np.roll(read_cfl(folder / "own.cfl").reshape(*own.shape[:0:-1], 1, -1), band * shift, 1))
        write_cfl(folder / "maps", np.stack(maps, -1))
        write_cfl(folder / "kspace", (kspace / self._scale).permute(2, 1, 0)[:, :, None].numpy())

    def sense(self, weight: float) -> Tensor:
        """Magnitudes (band, y, x)."""
        _bart(self._folder, "pics", "-w1", "-l2", f"-r{weight}", "-i60", "kspace", "maps", "image")
        bands = torch.from_numpy(np.array(read_cfl(self._folder / "image.cfl"))).squeeze().permute(2, 1, 0).abs()
        return torch.stack([each.roll(-band * self._shift, 0) for band, each in enumerate(bands)]) * self._scale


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
