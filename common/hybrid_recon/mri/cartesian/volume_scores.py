"""The scores of the fastMRI challenge: of whole volumes, on the header's field of view, with their background."""

import csv
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hybrid_recon.core.method import Reconstructs
from hybrid_recon.errors import InputError
from hybrid_recon.evaluation.comparison import as_text, markdown
from hybrid_recon.evaluation.metrics import image_metrics
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.files import replacing
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.undersampling import Undersampling
from hybrid_recon.settings import as_flag, as_list

_log = logging.getLogger(__name__)


def fastmri_scores(image: np.ndarray, reference: np.ndarray) -> tuple[float, float, float]:
    """NMSE, PSNR and SSIM of (z, y, x), with the volume's maximum as the peak."""
    peak, errors = float(reference.max()), np.square(image.astype(float) - reference)
    similarity = np.mean([image_metrics(*pair, peak=peak)["ssim"] for pair in zip(image, reference, strict=True)])
    nmse = errors.sum() / np.square(reference.astype(float)).sum()
    return float(nmse), float(10 * np.log10(peak**2 / max(errors.mean(), 1e-20 * peak**2))), float(similarity)


class VolumeScores:
    """Undersamples each fully sampled scan of a split, and writes `fastmri.csv` and `fastmri.md`, if `enabled`."""

    def __init__(
        self,
        enabled: bool | str,
        dataset_dir: Path | None,
        split: str,
        masks: Sequence[str],
        accelerations: Sequence[float],
        centre_lines: int,
        contenders: Mapping[str, Reconstructs],
        output_dir: Path,
    ) -> None:
        self._enabled, self._source = as_flag("fastmri_metrics", enabled), (dataset_dir, split, ["kspace"])
        self._samplings = {
            (str(mask), f"{float(rate):g}"): Undersampling(mask, rate, centre_lines)
            for mask in as_list(masks)
            for rate in as_list(accelerations)
        }
        self._contenders, self._folder = contenders, Path(output_dir)

    def run(self) -> None:
        if not self._enabled:
            return
        found: dict[tuple[str, ...], list[tuple[str, tuple[float, ...]]]] = {}
        for path in dataset_files(*self._source):
            if is_image(path) or not isinstance(scan := load_scan(path), CartesianScan) or not scan.fully_sampled:
                raise InputError("is not a fully sampled Cartesian scan, which fastmri_metrics needs", path)
            reference = scan.first_plain_image().numpy()
            for labels, sampling in self._samplings.items():
                for method, reconstructor in self._contenders.items():
                    image = reconstructor(scan.undersampled(sampling.of_grid)).image.reshape(-1, *reference.shape)[0]
                    found.setdefault((*labels, method), []).append(
                        (path.name, fastmri_scores(image.numpy(), reference))
                    )
        rows = [[as_text(name), *map(as_text, key), *scores] for key, own in found.items() for name, scores in own]
        with replacing(self._folder / "fastmri.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([["case", "mask", "acceleration", "method", "nmse", "psnr", "ssim"], *rows])
        means = [[*key, *(f"{each:.4g}" for each in np.mean([s for _, s in own], 0))] for key, own in found.items()]
        with replacing(self._folder / "fastmri.md") as path:
            path.write_text(
                table := markdown([["Mask", "Acceleration", "Method", "NMSE", "PSNR", "SSIM"], *means]), "utf-8"
            )
        _log.info(f"{table}\nWrote fastmri.csv and fastmri.md to {self._folder}")
