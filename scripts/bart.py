"""BART, the peer, on planes held in memory. It needs the `bart` command (Debian: `apt-get install bart`)."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.io.cfl import read_cfl, write_cfl
from hybrid_recon.operators import fftc
from hybrid_recon.scans import Plane
from hybrid_recon.scans.calibration import mix_coils
from hybrid_recon.scans.noise import whitening_matrix


class Bart:
    """`ecalib` and `pics -l1` on one plane, through files in `folder`. A noise scan is used for whitening."""

    def __init__(self, plane: Plane, folder: Path) -> None:
        if shutil.which("bart") is None:
            raise SystemExit("error: this comparison needs the `bart` command")
        self._folder = folder
        identity = torch.eye(len(plane.kspace), dtype=torch.complex64)
        whitening = identity if plane.noise is None else whitening_matrix(plane.noise)
        self._plane = plane
        self._colouring = torch.linalg.inv(whitening)
        write_cfl(folder / "kspace", mix_coils(whitening, plane.kspace).permute(1, 2, 0)[:, :, None].numpy())

    def ecalib(self, sets: int, crop: float = 0.8) -> None:
        self._run("ecalib", f"-m{sets}", f"-c{crop}", "kspace", "maps")

    def pics(self, weight: float, iterations: int = 100) -> None:
        self._run("pics", "-S", "-l1", f"-r{weight}", f"-i{iterations}", "kspace", "maps", "image")

    def coil_images(self) -> Tensor:
        """The last result as the scanner's coils see it: (coil, row, column)."""
        maps, image = (torch.from_numpy(np.array(read_cfl(self._folder / f"{name}.cfl"))) for name in ("maps", "image"))
        rows, columns = image.shape[:2]
        coil_images = maps.reshape(rows, columns, len(self._colouring), -1) * image.reshape(rows, columns, 1, -1)
        coil_images = mix_coils(self._colouring, coil_images.sum(3).permute(2, 0, 1))
        # BART's FFT differs from ours by a constant phase for some sizes.
        return coil_images * (fftc(coil_images).conj() * self._plane.kspace).sum().sgn()

    def _run(self, *arguments: str) -> None:
        subprocess.run(["bart", *arguments], cwd=self._folder, check=True, capture_output=True)
