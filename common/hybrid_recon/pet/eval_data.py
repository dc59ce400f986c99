"""Fixed PET cases with known lesions: patients' images, phantoms on CT, and a NEMA-like phantom."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool3d, interpolate, max_pool3d, pad
from torch.utils.data import Dataset

from hybrid_recon.core.balls import Ball, position_mm, random_places
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.errors import InputError
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.free_response import FALSE_SPOTS, FreeResponse
from hybrid_recon.operators.blur import blur
from hybrid_recon.pet.calibration.attenuation import attenuation_from_ct
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.simulate.scans import coarsened, direct_scanner, expected_scan, with_noise
from hybrid_recon.pet.simulate.uptake import nema_phantom, uptake_from_ct
from hybrid_recon.pet.subjects import Body, read_bodies
from hybrid_recon.settings import as_count, as_flag, as_list, as_number, choose

LIVER_SUV = 2.2  # Images give no dose, so the liver's usual uptake sets their scale.
_LIVER_MM, _PHANTOM_VOXEL_MM = 30, (4.0, 4.0, 3.3)
_FALSE_SPOT, _HOT = 0.5, 1.4  # as shares of the liver's uptake


@dataclass(frozen=True)
class PetCase:
    """A scan with its true image (z, y, x) in SUV. `uniform` is the liver, or the background of a phantom."""

    name: str
    seconds: float
    scan: PetScan
    truth: Tensor
    lesions: list[Ball]
    uniform: list[Ball]
    kind: str = "lesion"
    healthy: Tensor | None = None  # the truth without its lesions

    def scores(self, method: str, reconstructor: Reconstructor) -> list[Score]:
        """One for the liver, and one for each lesion. Errors and recoveries are in percent."""
        image, voxel_mm = reconstructor(self.scan).image, self.scan.geometry.voxel_mm

        def within(*balls: Ball) -> list[Tensor]:
            return [torch.cat([ball.values(volume, voxel_mm) for ball in balls]) for volume in (image, self.truth)]

        def score(region: str, size: float, **metrics: Tensor | float) -> Score:
            condition: dict[str, str | float] = {"seconds": self.seconds, "region": region, "diameter_mm": float(size)}
            return Score(self.name, condition, method, {name: float(value) for name, value in metrics.items()})

        level, true_level = within(*self.uniform)
        body = self.truth > 0.05 * true_level.mean()
        error = (image - self.truth)[body].norm() / self.truth[body].norm()
        region = "liver" if self.kind == "lesion" else "background"
        mean_error = 100 * (level.mean() / true_level.mean() - 1)
        overall: dict[str, Tensor | float] = {
            "snr": level.mean() / level.std(),
            "true_snr": true_level.mean() / true_level.std().clamp_min(1e-6),
        }
        overall |= {"mean_error": mean_error, "nrmse": 100 * error}
        if self.healthy is not None and self.lesions:
            response = free_response(
                image / true_level.mean(), self.healthy / true_level.mean(), self.lesions, voxel_mm
            )
            overall |= {f"found_at_{count:g}": 100 * response.found(count) for count in FALSE_SPOTS}
        scores = [score(region, _LIVER_MM, **overall, false_spots=false_spots(image, self.truth, true_level.mean()))]
        for ball in self.lesions:
            found, true = within(Ball(ball.centre_mm, ball.diameter_mm + max(voxel_mm)))
            metrics = {"suv_max": found.max(), "peak_recovery": 100 * found.max() / true.max()}
            if self.kind == "sphere":
                inside, true_inside = within(ball)
                contrast = (inside.mean() / level.mean() - 1) / (true_inside.mean() / true_level.mean() - 1)
            else:
                own, wanted = (_above_surroundings(ball, volume, voxel_mm) for volume in (image, self.truth))
                contrast = own / wanted
            metrics["contrast_recovery"] = 100 * contrast
            scores.append(score(self.kind, ball.diameter_mm, **metrics))
        return scores


def false_spots(image: Tensor, truth: Tensor, liver: Tensor | float) -> int:
    """How many spots in (z, y, x) are hotter than any true voxel beside them, by half of the `liver`'s uptake.

    What is hot in the truth is left out, since a lesion or an organ that reads too high is no false finding.
    """
    nearby = max_pool3d(truth[None], 3, 1, 1)[0]
    spots = (image > nearby + _FALSE_SPOT * liver) & (nearby < _HOT * liver)
    return ndimage.label(spots.numpy(), np.ones((3, 3, 3)))[1]


def free_response(image: Tensor, healthy: Tensor, lesions: Sequence[Ball], voxel_mm: Sequence[float]) -> FreeResponse:
    """Of hot spots: the peaks of (z, y, x) above the `healthy` truth, with the liver at 1.

    False ones are counted in the body, away from the lesions and from what is hot in the truth.
    """
    excess, near = image - healthy, torch.zeros_like(image)
    for ball in lesions:
        Ball(ball.centre_mm, ball.diameter_mm + 16).paint(near, voxel_mm, 1)
    searched = (healthy > 0.05) & (max_pool3d(healthy[None], 3, 1, 1)[0] < _HOT) & (near == 0)
    false = excess[searched & (excess == max_pool3d(excess[None], 3, 1, 1)[0])]
    true = [Ball(ball.centre_mm, ball.diameter_mm + max(voxel_mm)).values(excess, voxel_mm).max() for ball in lesions]
    return FreeResponse(false.numpy(), torch.stack(true).numpy(), int(searched.flatten(1).any(1).sum()))


def _above_surroundings(lesion: Ball, volume: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """Its mean, less that of a shell that keeps clear of its blur and of other lesions."""
    core, inner, outer = (
        Ball(lesion.centre_mm, lesion.diameter_mm + more).values(volume, voxel_mm) for more in (min(voxel_mm), 16, 28)
    )
    return core.mean() - (outer.sum() - inner.sum()) / (len(outer) - len(inner))


class PetCases(Dataset[PetCase]):
    """Each body, and then the phantom, at each of `seconds`. All are scanned as direct planes, on a grid twice as fine.

    Args:
        dataset_dir, split, kinds: see `read_bodies`. A CT without a PET is given an activity phantom.
        counts_per_plane: the trues in the longest of `seconds`. The shorter scans are thinned from it.
        smoothing_mm: the FWHM of a filter that takes some of a real image's own noise out of the truth.
        lesion_mm, lesions_per_size: the spheres to insert, where there is room.
        contrast, contrast_to: their uptake, as a multiple of the `liver`'s or of their `surroundings`'.
        nema: whether to add the phantom.
        most_files: keeps only the largest so many bodies.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "test",
        kinds: Sequence[str] = ("pet",),
        seconds: Sequence[float] = (120, 90, 60, 40, 30),
        counts_per_plane: float = 400_000,
        psf_fwhm_mm: float = 5.0,
        tof_fwhm_ps: float = 0.0,
        smoothing_mm: float = 6.0,
        lesion_mm: Sequence[float] = (6, 8, 10, 12, 14, 20, 28),
        lesions_per_size: int = 10,
        contrast: float = 4.0,
        contrast_to: str = "liver",
        nema: bool | str = True,
        seed: int = 0,
        most_files: int | None = None,
    ) -> None:
        self._most = as_count("most_files", most_files) if most_files else None
        self._source = dataset_dir, split, as_list(kinds)
        self._seconds = [as_number("seconds", value, 1e-3) for value in as_list(seconds)]
        self._counts, self._psf = (
            as_number("counts_per_plane", counts_per_plane, 1),
            as_number("psf_fwhm_mm", psf_fwhm_mm),
        )
        self._tof, self._smoothing = as_number("tof_fwhm_ps", tof_fwhm_ps), as_number("smoothing_mm", smoothing_mm)
        sizes = sorted(as_number("lesion_mm", size, 1, 100) for size in as_list(lesion_mm))
        self._sizes = sizes * as_count("lesions_per_size", lesions_per_size)
        self._contrast = as_number("contrast", contrast, 1.01)
        self._to_liver = choose("contrast_to", contrast_to, {"liver": True, "surroundings": False})
        self._nema, self._seed = as_flag("nema", nema), as_count("seed", seed, 0)
        self._latest: tuple[int, PetCase] | None = None

    @cached_property
    def _bodies(self) -> list[Body]:
        bodies = [body for body in read_bodies(*self._source) if len(body.hounsfield) >= 8]
        if not bodies:
            raise InputError("holds no PET or CT volume of at least 8 slices", self._source[0])
        return sorted(bodies, key=lambda body: -body.hounsfield.numel())[: self._most] if self._most else bodies

    def __len__(self) -> int:
        return (len(self._bodies) + self._nema) * len(self._seconds)

    def __getitem__(self, index: int) -> PetCase:
        if index >= len(self):
            raise IndexError(index)
        number, duration = divmod(index, len(self._seconds))
        if self._latest is None or self._latest[0] != number:
            rng = np.random.default_rng([self._seed, number])
            self._latest = (
                number,
                self._patient(self._bodies[number], rng) if number < len(self._bodies) else self._phantom(rng),
            )
        full, seconds = self._latest[1], self._seconds[duration]
        return replace(full, seconds=seconds, scan=full.scan.thinned(seconds / full.seconds))

    def _scanned(
        self, fine: Tensor, hounsfield: Tensor, voxel_mm: tuple[float, float, float], rng: np.random.Generator
    ) -> tuple[PetScan, Tensor]:
        nz, ny, nx = hounsfield.shape
        geometry = direct_scanner((nx, ny, nz), voxel_mm, 160, self._tof)
        per_mm = attenuation_from_ct(hounsfield)
        scan = expected_scan(fine, per_mm, geometry, rng, trues=self._counts * nz, psf_fwhm_mm=self._psf)
        return with_noise(scan, rng), coarsened(fine, geometry)

    def _phantom(self, rng: np.random.Generator) -> PetCase:
        fine, hounsfield, spheres = nema_phantom((48, 192, 192), [size / 2 for size in _PHANTOM_VOXEL_MM])
        scan, truth = self._scanned(fine, avg_pool3d(hounsfield[None], 2)[0], _PHANTOM_VOXEL_MM, rng)
        background = [Ball((x, y, 0.0), _LIVER_MM) for x in (-110, 110) for y in (-35, 0, 35)]
        return PetCase("NEMA-like phantom", max(self._seconds), scan, truth, spheres, background, "sphere")

    def _patient(self, body: Body, rng: np.random.Generator) -> PetCase:
        activity, hounsfield, voxel_mm = _in_the_field(body, self._smoothing, rng)
        liver = _liver(activity, hounsfield, voxel_mm)
        activity = activity * LIVER_SUV / liver.values(activity, voxel_mm).mean()
        fine = interpolate(activity[None, None], scale_factor=2.0, mode="trilinear")[0, 0]
        healthy = fine.clone()
        # A lesion keeps clear of the skin, the ends and whatever is hot already, so that a peak is its own.
        free = ndimage.binary_erosion(((activity > 0.1) & (blur(activity, 3) < _HOT * LIVER_SUV)).numpy(), iterations=4)
        places, taken = iter(random_places(torch.from_numpy(free), voxel_mm, 40 * len(self._sizes), rng)), [liver]
        for size in self._sizes:
            for ball in (Ball(centre, size) for centre in places):
                if all(
                    math.dist(ball.centre_mm, other.centre_mm) > (size + other.diameter_mm) / 2 + 20 for other in taken
                ):
                    around = float(Ball(ball.centre_mm, size + 12).values(activity, voxel_mm).mean())
                    ball.paint(
                        fine,
                        [size / 2 for size in voxel_mm],
                        self._contrast * (LIVER_SUV if self._to_liver else around),
                    )
                    taken.append(ball)
                    break
        scan, truth = self._scanned(fine, hounsfield, voxel_mm, rng)
        healthy = coarsened(healthy, scan.geometry)
        return PetCase(body.name, max(self._seconds), scan, truth, taken[1:], [liver], healthy=healthy)


def _in_the_field(
    body: Body, smoothing_mm: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, tuple[float, float, float]]:
    """Activity and HU in square slices whose inscribed circle holds the body, and their voxel's size."""
    hounsfield, voxel_mm = body.hounsfield.clamp_min(-1000), body.voxel_mm
    if body.activity is None:
        shape = [
            max(round(n * old / new), 12)
            for n, old, new in zip(hounsfield.shape, voxel_mm[::-1], _PHANTOM_VOXEL_MM[::-1], strict=True)
        ]
        hounsfield, voxel_mm = interpolate(hounsfield[None, None], shape, mode="area")[0, 0], _PHANTOM_VOXEL_MM
        activity = uptake_from_ct(hounsfield, voxel_mm, rng)
    else:
        activity = blur(body.activity, [smoothing_mm / size for size in voxel_mm[::-1]])
    _, ny, nx = activity.shape
    y, x = (activity.amax(0) > 0.05 * activity.mean()).nonzero().T
    side = max(ny, nx, math.ceil(2 * float(torch.hypot(y - (ny - 1) / 2, x - (nx - 1) / 2).max())))
    margins = [half for size in (nx, ny) for half in ((side - size) // 2, (side - size + 1) // 2)]
    return pad(activity, margins), pad(hounsfield, margins, value=-1000), voxel_mm


def _liver(activity: Tensor, hounsfield: Tensor, voxel_mm: Sequence[float]) -> Ball:
    """In the soft tissue whose least uptake over 45 mm is greatest. In a body scan with FDG that is the liver."""
    smooth = (blur(activity, 2) * (hounsfield > -200)).numpy()
    least = ndimage.minimum_filter(smooth, [round(22 / size) * 2 + 1 for size in voxel_mm[::-1]], mode="constant")
    index = np.unravel_index((least + 1e-3 * blur(activity, 10).numpy()).argmax(), least.shape)
    return Ball(position_mm(np.array(index).tolist(), least.shape, voxel_mm), _LIVER_MM)
