"""The fixed cases that low-dose CT methods are validated and compared on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.core.method import Reconstructs
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.low_dose.twins import with_lesions
from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_long_object, spread_over_columns
from hybrid_recon.ct.subjects import VolumeCase, VolumeCases, read_ct_volume
from hybrid_recon.engine.validation import ValidationShare
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.metrics import image_metrics
from hybrid_recon.settings import as_list, as_number

_WINDOW_HU = (-1000.0, 1000.0)
_SOFT_TISSUE_HU = (-20, 100)


def body_of(hounsfield: Tensor) -> np.ndarray:
    """(z, y, x): each slice's tissue with all that it encloses, and without the couch's thin shell."""
    tissue = ndimage.binary_opening(hounsfield.numpy() > -500, np.ones((1, 5, 5), bool))
    return np.stack([ndimage.binary_fill_holes(each) for each in tissue])


class LowDoseCase(VolumeCase):
    """One simulated scan, with its true image (z, y, x) in HU."""

    def metrics(self, image: Tensor) -> dict[int, dict[str, float]]:
        """For each slice, inside the body. The bias is the mean error in soft tissue, away from its edges."""
        (black, white), found = _WINDOW_HU, {}
        for z, (own, truth, body) in enumerate(
            zip(image.numpy(), self.truth.numpy(), body_of(self.truth), strict=True)
        ):
            if body[3:-3, 3:-3].any():
                around = ndimage.uniform_filter(truth, 3)
                soft = ndimage.binary_erosion(
                    (around > _SOFT_TISSUE_HU[0]) & (around < _SOFT_TISSUE_HU[1]), np.ones((3, 3))
                )
                each = image_metrics(own - black, truth - black, body, white - black)
                bias = float((own - truth)[soft].mean()) if soft.any() else 0.0
                found[z] = {"rmse_hu": each["mse"] ** 0.5, "bias_hu": bias, "ssim": each["ssim"], "psnr": each["psnr"]}
        return found

    def scores(self, method: str, reconstructor: Reconstructs) -> list[Score]:
        found = self.metrics(reconstructor(self.scan).image)
        return [Score(f"{self.name}:{z}", self.condition, method, metrics) for z, metrics in found.items()]


class LowDoseCases(VolumeCases):
    """The middle slices of each image, at their own size, scanned on a grid twice as fine at each dose.

    Args:
        photons: for each ray; one value for each dose.
        electronic_noise: a standard deviation, in counts.
        spread: see `simulate_counts`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "test",
        kinds: Sequence[str] = ("ct",),
        photons: float | Sequence[float] = 10_000,
        electronic_noise: float = 3.0,
        slices_per_file: int = 16,
        beam: str = "fan",
        side: int = 256,
        views: int = 360,
        seed: int = 0,
        most_files: int | None = None,
        spread: float = 0.0,
    ) -> None:
        super().__init__(dataset_dir, split, kinds, slices_per_file, beam, side, views, seed, most_files)
        self._photons = list(dict.fromkeys(as_number("photons", each, 1) for each in as_list(photons)))
        if not self._photons:
            raise SettingError("photons needs at least one value")
        self._electronic = as_number("electronic_noise", electronic_noise)
        self._spread = as_number("spread", spread, 0, 0.25)

    def __len__(self) -> int:
        return len(self._files) * len(self._photons)

    def case(self, index: int, plant: Plant) -> LowDoseCase:
        number, dose = divmod(index, len(self._photons))
        path, photons = self._files[number], self._photons[dose]
        source = read_ct_volume(path)
        fine = source.middle(self._most, 2 * self._side)
        pixel = source.pixel_mm * source.image.shape[-1] / self._side
        geometry = clinical_scanner(self._beam, self._side, len(fine), (pixel, source.slice_mm), self._views)
        rng = np.random.default_rng([self._seed, index])
        sinogram = simulate_long_object(WATER_PER_MM * fine, geometry)
        scan = scan_at_dose(sinogram, geometry, photons, self._electronic, rng, self._spread)
        if plant is not unchanged:
            shadow = simulate_long_object(WATER_PER_MM * (plant(fine) - fine), geometry)
            scan.line_integrals += spread_over_columns(shadow, self._spread)
        return LowDoseCase(
            self._name(path), {"photons": f"{photons:g}"}, scan, 1000 * avg_pool2d(plant(fine), 2) - 1000
        )


class ValidationSlabs(ValidationShare):
    """Fan-beam `cases`, as first slabs with their true images (energy, z, y, x).

    Args:
        all_energies: the problem is `Bins`, and not one `Slab`.
    """

    def __init__(self, cases: Any, all_energies: bool = False) -> None:
        super().__init__(cases)
        self._all_energies = all_energies

    def _sample(self, case: Any) -> tuple[Any, Tensor]:
        truth = case.truth.view(-1, *case.scan.grid.shape[::-1])
        if case.scan.water_per_mm:
            truth = (truth / 1000 + 1) * case.scan.water_per_mm
        slabs = CtSlabs(case.scan)
        part = slabs.parts[0]
        bins, (_, ny, nx) = slabs.bins_of(part), part.geometry.image_shape[::-1]
        rows, columns = (ny - truth.shape[2]) // 2, (nx - truth.shape[3]) // 2
        truth = pad(truth[:, part.rows], (columns, columns, rows, rows))
        return bins if self._all_energies else bins[0], truth / torch.tensor(slabs.scales)[:, None, None, None]


class ValidationTwins(ValidationSlabs):
    """As `ValidationSlabs`, each beside itself with lesions at a d′ of 5 to 7."""

    def _sample(self, case: Any) -> tuple[Any, Any]:
        slab, truth = super()._sample(case)
        return with_lesions(slab, truth, 24, (5, 7), np.random.default_rng(0))
