"""How much a method keeps of lesions that the data shows beyond doubt, and how often it shows one that is not there."""

import csv
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn.functional import avg_pool2d
from tqdm import trange

from hybrid_recon.core.method import Reconstructs
from hybrid_recon.core.twins import TwinTruth, random_lesions
from hybrid_recon.ct.low_dose.eval_data import LowDoseCase, LowDoseCases
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.comparison import as_text, markdown
from hybrid_recon.evaluation.free_response import FreeResponse, even_tissue, write_curves
from hybrid_recon.formats.files import replacing
from hybrid_recon.settings import as_count, as_list, as_number

_log = logging.getLogger(__name__)
_DIAMETERS_MM = (4.0, 14.0)
_SOFT_TISSUE_HU = (-150, 250)
_MOST_CONTRAST_HU = 800  # A lesion that would need more is left out.
_NEAR_PIXELS = 24  # False lesions are looked for this far around a true one, where the noise is about the same.


@dataclass(frozen=True)
class _Row:
    case: str
    photons: str
    slice_mm: float
    method: str
    diameter_mm: float
    contrast_hu: float
    detectability: float
    recovered_percent: float
    false_percent: float
    rmse_hu: float


class DetectabilityStudy:
    """Reconstructs each case with and without lesions in its soft tissue, and writes `detectable.csv` and `.md`.

    Each lesion is bright or dark, and as strong as gives it its d′ for an ideal observer of the data.
    The lesions found against the false spots go to `detectable_curves.csv`.

    Args:
        lesions: the most in a case; 0 leaves the study out.
        detectability: the range of d′ to draw from.
    """

    def __init__(
        self,
        dataset: LowDoseCases,
        contenders: Mapping[str, Reconstructs],
        output_dir: Path,
        lesions: int = 0,
        detectability: Sequence[float] = (5, 7),
        seed: int = 0,
    ) -> None:
        self._dataset, self._contenders, self._folder = dataset, contenders, Path(output_dir)
        self._count, self._seed = as_count("detectable_lesions", lesions, 0), as_count("seed", seed, 0)
        self._range = [as_number("detectability", each, 0.1) for each in as_list(detectability)]
        self._responses: dict[tuple[str, str, str], FreeResponse] = {}

    def run(self) -> None:
        if not self._count:
            return
        cases = trange(len(self._dataset), desc="detectable lesions", file=sys.stdout)
        if not (rows := [row for index in cases for row in self._measure(index)]):
            raise SettingError("no lesion found room in soft tissue; give more photons, or a lower detectability")
        with replacing(self._folder / "detectable.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [[each.name for each in fields(_Row)], *([as_text(row.case), *astuple(row)[1:]] for row in rows)]
            )
        table = f"{_table(rows)}\n{write_curves(self._folder, 'detectable_curves', self._responses)}"
        with replacing(self._folder / "detectable.md") as path:
            path.write_text(table, "utf-8")
        _log.info(f"{table}\nWrote detectable.csv and detectable.md to {self._folder}")

    def _measure(self, index: int) -> Iterator[_Row]:
        case = self._dataset[index]
        around = ndimage.uniform_filter(case.truth.numpy(), (1, 3, 3))
        soft = ndimage.binary_erosion((around > _SOFT_TISSUE_HU[0]) & (around < _SOFT_TISSUE_HU[1]), np.ones((1, 7, 7)))
        if not (drawn := list(self._lesions(case, soft, np.random.default_rng([self._seed, index])))):
            return
        fine, contrasts, strengths = zip(*drawn, strict=True)
        lesioned = self._dataset.case(index, lambda image: image + sum(fine) / 1000)
        truth = TwinTruth(
            case.truth[None], torch.stack([avg_pool2d(each, 2) for each in fine]), torch.tensor(strengths)
        )
        pixel_mm, _, slice_mm = case.voxel_mm
        areas = [
            float((each / contrast).amax(0).gt(0.5 * (each / contrast).max()).sum()) for each, contrast, _ in drawn
        ]
        for method, reconstructor in self._contenders.items():
            healthy = case.image(reconstructor)
            rmse = float(np.mean([each["rmse_hu"] for each in case.metrics(healthy).values()]))
            kept = truth.kept((changed := lesioned.image(reconstructor)) - healthy).tolist()
            errors = (healthy - case.truth) / 1000, (changed - case.truth) / 1000
            response = FreeResponse.of(*errors, truth.lesions, even_tissue(case.truth / 1000 + 1))
            self._responses[case.name, str(case.condition["photons"]), method] = response
            for lesion, area, contrast, strength, share in zip(
                truth.lesions, areas, contrasts, strengths, kept, strict=True
            ):
                false = _false_share((healthy - case.truth).numpy(), lesion.numpy(), soft)
                diameter_mm = pixel_mm * (area / np.pi) ** 0.5
                labels = case.name, str(case.condition["photons"]), round(slice_mm, 2), method
                yield _Row(*labels, diameter_mm, contrast, strength, 100 * share, 100 * false, rmse)

    def _lesions(
        self, case: LowDoseCase, soft: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[Tensor, float, float]]:
        """Each in HU on the simulation's grid, which is twice as fine, with its contrast and its d′."""
        assert case.scan.noise is not None
        _, variance = case.scan.noise[0].unbiased(case.scan.line_integrals[0])
        allowed = torch.from_numpy(soft).repeat_interleave(2, 1).repeat_interleave(2, 2)
        fine_mm, slice_mm = case.voxel_mm[0] / 2, case.voxel_mm[2]
        diameters = _DIAMETERS_MM[0] / fine_mm, _DIAMETERS_MM[1] / fine_mm
        for shape in random_lesions(allowed, self._count, diameters, slice_mm / fine_mm, rng):
            shadow = case.scan.operator(avg_pool2d(shape, 2) * WATER_PER_MM / 1000)
            per_hu = float((shadow.square() / variance).sum().sqrt())
            strength = rng.uniform(self._range[0], self._range[-1])
            if strength < per_hu * _MOST_CONTRAST_HU:
                contrast = float(rng.choice([-1, 1]) * strength / per_hu)
                yield contrast * shape, contrast, strength


def _false_share(error: np.ndarray, lesion: np.ndarray, soft: np.ndarray) -> float:
    """The share of the places in soft tissue near a lesion where the healthy image's error looks like half of it."""
    (depth, rows, columns), (z, *_) = ndimage.find_objects((lesion != 0).astype(int))[0], np.nonzero(lesion)
    template = lesion[depth, rows, columns]
    match = sum(signal.correlate(*pair, "same") for pair in zip(error[depth], template, strict=True))
    near = tuple(slice(max(span.start - _NEAR_PIXELS, 0), span.stop + _NEAR_PIXELS) for span in (rows, columns))
    places = np.asarray(match)[near][soft[int(np.median(z))][near]]
    return float(np.mean(places > 0.5 * np.square(template).sum())) if places.size else 0.0


def _table(rows: Sequence[_Row]) -> str:
    groups: dict[tuple[str, float, str], list[_Row]] = {}
    for row in rows:
        groups.setdefault((row.photons, row.slice_mm, row.method), []).append(row)
    table = [["Photons", "Slices in mm", "Method", "Lesions", "Kept in %", "RMSE in HU"]]
    for (photons, slice_mm, method), group in groups.items():
        kept, rmse = np.transpose([(row.recovered_percent, row.rmse_hu) for row in group])
        scores = f"{kept.mean():.0f} ± {kept.std() / len(group) ** 0.5:.0f}", f"{rmse.mean():.1f}"
        table.append([photons, f"{slice_mm:g}", method, str(len(group)), *scores])
    return markdown(table) + "\nKept: the mean, with its standard error.\n"
