"""Fixed Cartesian MRI cases, from a folder of magnitude images or of fully sampled scans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.engine.validation import ValidationShare
from hybrid_recon.errors import InputError, SettingError, WrongBundleError
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.formats.dataset import dataset_files, is_image, largest, read_volume
from hybrid_recon.formats.images import read_spacing
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.cartesian.problem import Plane, SenseProblem
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.splitter import Planes
from hybrid_recon.mri.simulate.anatomy import mri_like
from hybrid_recon.mri.simulate.kspace import FullKspace, simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import ifftc
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.settings import as_count, as_list, as_number

Slice = Tensor | FullKspace
MIN_SIDE = 32


def read_magnitudes(path: Path) -> Tensor:
    """An image's (slice, y, x). CT is given an MRI-like contrast."""
    volume = read_volume(path)
    return mri_like(volume) if volume.min() < -900 else volume.clamp_min(0)


def read_slices(path: Path, most: int) -> list[Slice]:
    """Up to `most` evenly spaced slices that hold anatomy: magnitude (y, x) of an image, or k-space of a scan."""
    slices: Sequence[Slice]
    if is_image(path):
        slices = list(volume := read_magnitudes(path))
        strengths = volume.mean((-2, -1)).flatten().numpy()
        shape = volume.shape[-2:]
    else:
        scan = load_scan(path)
        if not isinstance(scan, CartesianScan):
            raise InputError(WrongBundleError(scan.kind, ["mri"]).cause, path)
        planes = list(scan.planes())
        if not scan.fully_sampled:
            raise InputError("is undersampled; training and evaluation need fully sampled scans", path)
        slices = [FullKspace(plane.kspace.mT, plane.kspace.mT, plane.noise) for plane in planes]
        strengths = np.array([float(plane.kspace.abs().max()) for plane in planes])
        shape = planes[0].mask.shape
    useful = np.flatnonzero(strengths > 0.25 * strengths.max())
    if min(shape) < MIN_SIDE or not len(useful):
        raise InputError(f"is empty, or its slices are under {MIN_SIDE} pixels a side", path)
    count = min(most, len(useful))
    chosen = [slices[useful[int((step + 0.5) * len(useful) / count)]] for step in range(count)]
    # As copies, they do not keep the whole of a scan in memory.
    return [
        FullKspace(own := each.measured.clone(), own, each.noise) if isinstance(each, FullKspace) else each
        for each in chosen
    ]


@torch.no_grad()
def solve_plane(reconstructor: Reconstructor, plane: Plane) -> tuple[Tensor, Tensor]:
    """The image (row, column) of one plane without the scan around it, and the method's estimate of its k-space."""
    inferer, estimate = reconstructor.inferer, plane.kspace
    planes: Planes = inferer.splitters["mri"]
    if inferer.method is not None and plane.kspace.any():
        problem = planes.calibration(plane).to(inferer.device)
        estimate = problem.predict(inferer.solve(problem, reconstructor.network_for(inferer.method)))
    return planes.image_of(plane, estimate), estimate


@dataclass(frozen=True)
class Case:
    """One fully sampled slice with the (ky, kx) mask that undersamples it, and perhaps a guide (y, x)."""

    name: str
    condition: dict[str, str | float]
    full: FullKspace
    mask: Tensor
    guide: Tensor | None = None
    voxel_mm: tuple[float, ...] = (1.0, 1.0, 1.0)

    @cached_property
    def plane(self) -> Plane:
        return replace(self.full.undersampled(self.mask), guide=None if self.guide is None else self.guide.T)

    @cached_property
    def truth(self) -> Tensor:
        """(y, x)."""
        return plain_image(self.full.truth)

    def image(self, reconstructor: Reconstructor) -> Tensor:
        """(y, x)."""
        return solve_plane(reconstructor, self.plane)[0].T

    def with_guide_changed(self, plant: Plant) -> "Case":
        return replace(self, guide=None if self.guide is None else plant(self.guide))

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The true image and its outline, which every method is scored against."""
        reference = self.truth.T.numpy()
        return reference, inside_object(reference)

    def metrics(self, image: Tensor) -> dict[str, float]:
        """The metrics, inside the object, of a magnitude image of `plane`."""
        return image_metrics(image.numpy(), *self._reference)

    def score(self, reconstructor: Reconstructor) -> dict[str, float]:
        return self.metrics(self.image(reconstructor).T)

    def scores(self, method: str, reconstructor: Reconstructor) -> list[Score]:
        return [Score(self.name, self.condition, method, self.score(reconstructor))]


class EvaluationCases(Dataset[Case]):
    """Fixed cases: each chosen slice under each mask and acceleration. Images are scanned on a grid twice as fine.

    Args:
        dataset_dir, split, kinds: see `dataset_files`.
        slices_per_file: how many evenly spaced slices to take.
        masks, accelerations, centre_lines: see `sampling_mask`.
        coils, snr: the simulated array, and the range that each slice's SNR is drawn from.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "test",
        kinds: Sequence[str] = ("mri",),
        slices_per_file: int = 8,
        masks: str | Sequence[str] = "random_1d",
        accelerations: float | Sequence[float] = 4,
        centre_lines: int = 24,
        coils: int = 8,
        snr: float | Sequence[float] = (15, 60),
        seed: int = 0,
        most_files: int | None = None,
    ) -> None:
        self._most_files = most_files
        self._dataset_dir, self._split, self._kinds = dataset_dir, split, as_list(kinds)
        self._most = as_count("slices_per_file", slices_per_file)
        rates = [as_number("accelerations", rate, 1) for rate in as_list(accelerations)]
        self._samplings = list(dict.fromkeys((pattern, rate) for pattern in as_list(masks) for rate in rates))
        if not self._samplings:
            raise SettingError("masks and accelerations each need at least one value")
        self._snr = [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._centre, self._coils, self._seed = centre_lines, coils, as_count("seed", seed, 0)

    @cached_property
    def _slices(self) -> list[tuple[str, Slice, tuple[float, ...]]]:
        files = largest(dataset_files(self._dataset_dir, self._split, self._kinds), self._most_files)
        spacings = {path: read_spacing(path) if is_image(path) else load_scan(path).grid.voxel_mm for path in files}
        return [
            (f"{path.relative_to(self._dataset_dir or '')}:{number}", source, spacings[path])
            for path in files
            for number, source in enumerate(read_slices(path, self._most))
        ]

    def __len__(self) -> int:
        return len(self._slices) * len(self._samplings)

    def __getitem__(self, index: int) -> Case:
        return self.case(index, unchanged)

    def case(self, index: int, plant: Plant) -> Case:
        number, sampling = divmod(index, len(self._samplings))
        name, source, voxel_mm = self._slices[number]
        pattern, rate = self._samplings[sampling]
        if isinstance(source, Tensor):
            rng = np.random.default_rng([self._seed, number])
            source = simulate_kspace(source, rng, coils=self._coils, snr=log_uniform(rng, self._snr[0], self._snr[-1]))
        rng = np.random.default_rng([self._seed, number, round(100 * rate)])
        _, ky, kx = source.measured.shape
        mask = sampling_mask((ky, kx), pattern, rate, rng, centre=self._centre)
        return Case(name, {"mask": pattern, "acceleration": rate}, source.changed(plant), mask, voxel_mm=voxel_mm)


class ValidationProblems(ValidationShare):
    """Cases as calibrated problems with their true images (set, row, column)."""

    def __init__(self, cases: Dataset[Case], calibration: Calibration) -> None:
        super().__init__(cases)
        self._calibration = calibration

    def _sample(self, case: Case) -> tuple[SenseProblem, Tensor]:
        problem = self._calibration(case.plane)
        return problem, true_images(problem, case.full)


def virtual_coil_images(problem: SenseProblem, kspace: Tensor) -> Tensor:
    """The scanner's (coil, ky, kx) as images (virtual coil, row, column) on the problem's scale."""
    return ifftc(mix_coils(problem.mixing, kspace).mT)


def true_images(problem: SenseProblem, full: FullKspace) -> Tensor:
    """The x (set, row, column) that a perfect method would find."""
    return (problem.maps.conj() * virtual_coil_images(problem, full.truth)).sum(1)
