"""Fixed cases for dynamic MRI: simulated abdomens, and the series of a dataset folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import Dataset

from hybrid_recon.core.fields import resample
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.mri.dynamic.enhancement import most_enhancing
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.dynamic.series import Series, read_series
from hybrid_recon.mri.simulate.abdomen import FIELD_MM, Abdomen
from hybrid_recon.mri.simulate.dynamic import dynamic_lines, simulate_dynamic
from hybrid_recon.settings import as_count, as_list, as_number, choose

_SCAN_SECONDS = 150


@dataclass(frozen=True)
class DynamicCase:
    """A scan with its true series (frame, z, y, x), and the voxels (z, y, x) of its lesion."""

    name: str
    condition: dict[str, str | float]
    scan: DynamicScan
    truth: Tensor
    lesion: Tensor

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        return self.scan.grid.voxel_mm

    def image(self, reconstructor: Reconstructor) -> Tensor:
        return reconstructor(self.scan).image

    def scores(self, method: str, reconstructor: Reconstructor) -> list[Score]:
        """For each frame, inside the object, with the series' peak. SSIM is of the middle slice."""
        image, peak, middle = self.image(reconstructor), float(self.truth.max()), self.truth.shape[1] // 2
        inside = torch.from_numpy(np.stack([inside_object(plane) for plane in self.truth.mean(0).numpy()]))
        scores = []
        for number, (own, truth) in enumerate(zip(image, self.truth, strict=True)):
            metrics = {
                "psnr": float(20 * torch.log10(peak / (own - truth)[inside].square().mean().sqrt())),
                "ssim": image_metrics(own[middle].numpy(), truth[middle].numpy(), inside[middle].numpy(), peak)["ssim"],
                "curve_error": 100 * abs(float(own[self.lesion].mean() / truth[self.lesion].mean()) - 1),
            }
            scores.append(Score(f"{self.name}:{number}", self.condition, method, metrics))
        return scores


class DynamicCases(Dataset[DynamicCase]):
    """All are scanned on a grid finer than the one that reconstructs them.

    Args:
        dataset_dir, split: see `read_series`. The split also sets the abdomens' seeds.
        abdomens, shape, frames, acceleration: how many to simulate, their (x, y, z), and how each is scanned.
        series_acceleration: of each frame of the dataset's series.
        coils, snr: see `simulate_dynamic`.
    """

    def __init__(
        self,
        dataset_dir: Path | None = None,
        split: str = "test",
        abdomens: int = 1,
        shape: Sequence[int] = (96, 64, 32),
        frames: int = 60,
        acceleration: float = 20,
        series_acceleration: float = 10,
        coils: int = 8,
        snr: float = 20,
        seed: int = 0,
    ) -> None:
        self._dataset_dir, self._split = dataset_dir, split
        self._seeds = [as_count("seed", seed, 0), choose("split", split, {"train": 0, "val": 1, "test": 2})]
        self._abdomens, self._frames = as_count("abdomens", abdomens, 0), as_count("frames", frames, 4)
        self._shape = [as_count("shape", size, 8) for size in as_list(shape)]
        if len(self._shape) != 3:
            raise SettingError("shape must have three values: x, y and z")
        self._rates = (
            as_number("acceleration", acceleration, 1),
            as_number("series_acceleration", series_acceleration, 1),
        )
        self._coils, self._snr = as_count("coils", coils), as_number("snr", snr, 1e-3)

    @cached_property
    def _series(self) -> list[Series]:
        series = [] if self._dataset_dir is None else read_series(Path(self._dataset_dir), self._split)
        if not series and not self._abdomens:
            raise SettingError(
                f"there is nothing to evaluate: no abdomens, and no series for the split '{self._split}'"
            )
        return series

    def __len__(self) -> int:
        return self._abdomens + len(self._series)

    def __getitem__(self, index: int) -> DynamicCase:
        return self.case(index, unchanged)

    def case(self, index: int, plant: Plant) -> DynamicCase:
        rng = np.random.default_rng([*self._seeds, index])
        if index < self._abdomens:
            name, frames, rate = f"abdomen {index}", self._frames, self._rates[0]
            grid = ImageGrid.centred(self._shape, np.divide(FIELD_MM, self._shape).tolist())
            fine = tuple(3 * size // 2 for size in self._shape[::-1])
            abdomen = Abdomen.random(fine, np.arange(frames) * _SCAN_SECONDS / frames, rng)
            frame, shares = (
                abdomen.frame,
                interpolate(abdomen.lesion()[None, None], self._shape[::-1], mode="area")[0, 0],
            )
            lesion = shares >= 0.7 * shares.max()
        else:
            series = self._series[index - self._abdomens]
            name, rate, (frames, nz, ny, nx) = series.name, self._rates[1], series.frames.shape
            grid, lesion = ImageGrid.centred((nx, ny, nz), series.voxel_mm), most_enhancing(series.frames)

            def frame(number: int) -> Tensor:
                return resample(series.frames[number], (2 * ny, 2 * nx)).clamp_min(0)

        lines, seconds = dynamic_lines(grid.shape[1:], frames, rate, rng), _SCAN_SECONDS / frames
        scan, truth = simulate_dynamic(
            lambda number: plant(frame(number)),
            lines,
            grid,
            rng,
            coils=self._coils,
            snr=self._snr,
            frame_seconds=seconds,
        )
        source = "abdomen" if index < self._abdomens else "series"
        return DynamicCase(name, {"source": source, "acceleration": rate}, scan, truth, lesion)
