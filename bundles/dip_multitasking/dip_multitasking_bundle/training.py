"""What the supervised network learns from: zero-filled factors, and what ADMM-TV makes of them."""

from collections.abc import Callable, Iterator
from pathlib import Path

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dip_multitasking_bundle.methods import admm_tv
from hybrid_recon import ImageGrid
from hybrid_recon.bundle import as_count
from hybrid_recon.mri import Abdomen, FactorProblem, Series, dynamic_lines, read_series, simulate_dynamic
from hybrid_recon.training import Transform, ValidationShare, as_transform, log_uniform, resample, transformed

_POOL, _STEPS_PER_SCAN, _PLANES, _SLAB = 24, 60, 6, 24


class IterativePairs(IterableDataset[tuple[FactorProblem, Tensor]]):
    """An endless stream of a few planes of a random scan, with U_iter. `tv_weight` is as in `inference.json`.

    Scans are of simulated abdomens, and of the series in `dataset_dir`, if that is given; see `read_series`.
    `transform` is applied to the slice that is drawn of a series, with its frames as `t0`, `t1` and so on.
    """

    def __init__(
        self, dataset_dir: Path | None = None, tv_weight: float = 0.4, seed: int = 0, transform: Transform | None = None
    ) -> None:
        self._transform = as_transform(transform)
        self._dataset_dir, self._tv_weight = dataset_dir, tv_weight
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[FactorProblem, Tensor]]:
        series = [] if self._dataset_dir is None else read_series(Path(self._dataset_dir), "train")
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        pool: list[tuple[FactorProblem, Tensor]] = []
        while True:
            source = series[rng.integers(len(series))] if series and rng.random() < 0.4 else None
            pool = [*pool, self.pair(source, rng)][-_POOL:]
            for _ in range(_STEPS_PER_SCAN):
                problem, target = pool[rng.integers(len(pool))]
                planes = slice(None) if target.shape[1] == 1 else torch.from_numpy(rng.permutation(_SLAB)[:_PLANES])
                yield problem.planes(planes), target[..., planes]

    @torch.no_grad()
    def pair(self, series: Series | None, rng: np.random.Generator) -> tuple[FactorProblem, Tensor]:
        frame: Callable[[int], Tensor]
        if series is None:
            frames, shape = int(rng.integers(24, 48)), (int(rng.integers(20, 34)), int(rng.integers(44, 66)), 40)
            frame = Abdomen.random(shape, np.linspace(0, 150, frames), rng, rng.uniform(2, 10)).frame
        else:
            shape = (1, int(rng.integers(96, 144)), int(rng.integers(96, 144)))
            chosen = series.frames[:, [rng.integers(series.frames.shape[1])]]
            by_name = {f"t{number}": each for number, each in enumerate(chosen)}
            chosen = torch.stack(transformed(self._transform, by_name, series.voxel_mm, rng)[0])[:, :1]
            volumes = resample(chosen.mT if rng.random() < 0.5 else chosen, shape[1:]).clamp_min(0) + 1e-6
            frames, frame = len(volumes), volumes.__getitem__
        lines = dynamic_lines((shape[1], shape[0]), frames, frames / rng.uniform(2, 5), rng)
        rank = int(rng.integers(min(3, frames), min(15, frames) + 1))
        grid, snr = ImageGrid.centred(shape[::-1]), log_uniform(rng, 8, 60)
        problem = FactorProblem.of(simulate_dynamic(frame, lines, grid, rng, coils=6, snr=snr, rank=rank)[0])
        problem = problem if series is not None else problem.planes(slice(8, 8 + _SLAB))
        return problem, admm_tv(problem, None, weight=self._tv_weight, iterations=10)


class ValidationPairs(ValidationShare):
    """A few fixed abdomens, from other seeds than those of training."""

    def __init__(self, pairs: IterativePairs, count: int = 2) -> None:
        super().__init__(range(as_count("count", count)))
        self._pairs = pairs

    def _sample(self, case: int) -> tuple[FactorProblem, Tensor]:
        return self._pairs.pair(None, np.random.default_rng([2**31, case]))


def factor_loss(factor: Tensor, target: Tensor) -> Tensor:
    """log ‖U_sup − U_iter‖², which gives a noisy and a clean scan the same say."""
    return torch.view_as_real(factor - target).square().sum(0).mean().add(1e-6).log()
