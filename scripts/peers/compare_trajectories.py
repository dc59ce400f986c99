"""ACS along trajectories that its network never saw, against BART's `pics` with the best of its priors and weights."""

import argparse
import resource
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from hybrid_recon import ImageGrid, reconstruct
from hybrid_recon.core.fields import resample, squared
from hybrid_recon.core.noise import white_like
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.formats.dataset import dataset_files, read_volume
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.trajectories import propeller, spiral, spokes_in_3d
from hybrid_recon.mri.trajectory.conversions import block_of_plane, of_arrays
from hybrid_recon.mri.trajectory.multiband import as_volume, find_bands
from hybrid_recon.mri.trajectory.problem import volume_rss
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.operators import Nufft, fftc, ifftc
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.solvers import conjugate_gradient
from scripts.benchmarks.cost import peak_memory_gb
from scripts.benchmarks.timing import Figures, show
from scripts.peers.bart import MultibandBart, TrajectoryBart, best_weight

_SIDE, _COILS, _SNR = 192, 8, 40
_PATHS = {"spiral": spiral(_SIDE, 12, 6), "propeller": propeller(_SIDE, 5, 20)}


def _volumes(data: Path, split: str) -> list[Tensor]:
    """The first two images of different subjects that are many slices thick."""
    found: dict[str, Tensor] = {}
    for path in dataset_files(data, split, ["mri"]):
        if (
            len(found) < 2
            and (subject := path.name.rpartition("-")[0]) not in found
            and len(volume := read_volume(path)) >= 24
        ):
            found[subject] = squared(volume.clamp_min(0))
    return list(found.values())


def _psnr(image: Tensor, truth: Tensor) -> float:
    planes = [
        (own, true, inside_object(true))
        for own, true in zip(image.numpy(), truth.numpy(), strict=True)
        if true.max() > 0.3 * truth.max()
    ]
    errors = [image_metrics(*each)["mse"] for each in planes[:: len(planes) // 16 + 1]]
    return float(10 * np.log10(float(truth.max()) ** 2 / np.mean(errors)))


def _noisy(kspace: Tensor, truth: Tensor) -> Tensor:
    return kspace + truth[truth > 0.1 * truth.max()].mean() / _SNR * white_like(kspace)


def _scan(coil_images: Tensor, points: np.ndarray, shape: tuple[int, ...]) -> tuple[TrajectoryScan, Tensor]:
    """Of coil images on a finer grid than `shape` ([z,] y, x); and the true image (z, y, x)."""
    axes = tuple(range(-len(shape), 0))
    truth = volume_rss(
        torch.stack([ifftc(resize_centred(fftc(each, axes), shape), axes) for each in coil_images]).view(
            _COILS, -1, *shape[-2:]
        )
    )
    kspace = _noisy(torch.stack([Nufft(each.shape, points, 1e-4)(each) for each in coil_images]), truth)
    grid = ImageGrid.centred(truth.shape[::-1])
    return TrajectoryScan(of_arrays(kspace[None, None], points, grid.shape), grid), truth


def _best_of_bart(scan: TrajectoryScan, truth: Tensor, priors: str, iterations: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        bart = TrajectoryBart(scan, Path(folder))

        def score(prior: str, weight: float) -> float:
            return _psnr(bart.pics(prior, weight, iterations), truth)

        return max(best_weight(partial(score, prior), 0.002)[0] for prior in priors)


def in_a_plane(data: Path, split: str = "test") -> Figures:
    """PSNR in dB on the middle slice of two subjects."""
    figures: Figures = {}
    for name, points in _PATHS.items():
        scores = []
        for seed, volume in enumerate(_volumes(data, split)):
            full = simulate_kspace(
                volume[len(volume) // 2], np.random.default_rng(seed), matrix=(2 * _SIDE,) * 2, refinement=1
            )
            scan, truth = _scan(ifftc(full.truth), points, (_SIDE, _SIDE))
            result = reconstruct(scan)
            scores.append(
                [_psnr(result.image, truth), _best_of_bart(scan, truth, "WT", 100), result.diagnostics["acceleration"]]
            )
        figures |= dict(zip((f"{name}/acs", f"{name}/bart", f"{name}/acceleration"), np.mean(scores, 0), strict=True))
    return figures


def _koosh_ball(data: Path, split: str, side: int) -> tuple[TrajectoryScan, Tensor]:
    fine, volume = 5 * side // 4, max(_volumes(data, split), key=len)
    # Slices are several times as thick as pixels are wide.
    volume = resample(resample(volume, (fine, fine)).transpose(0, 1), (3 * fine // 4, fine)).transpose(0, 1)
    volume = resize_centred(volume.clamp_min(0), (fine,) * 3)
    x = torch.linspace(-1, 1, fine)
    corners = 1.1 * (torch.tensor(list(np.ndindex(2, 2, 2))) - 0.5) * 2
    squares = [(x[:, None, None] - c) ** 2 + (x[:, None] - b) ** 2 + (x - a) ** 2 for c, b, a in corners]
    maps = torch.stack([torch.exp(1j * (each.sqrt() + turn)) / (0.3 + each) for turn, each in enumerate(squares)])
    return _scan(maps * volume, spokes_in_3d(side, side**2 // 8), (side,) * 3)


def in_3d(data: Path, split: str = "test", side: int = 64) -> Figures:
    scan, truth = _koosh_ball(data, split, side)
    result = reconstruct(scan)
    own = {"acs": _psnr(result.image, truth), "acceleration": result.diagnostics["acceleration"]}
    return own | {"bart": _best_of_bart(scan, truth, "W", 60)}


def speed_in_3d(data: Path, split: str = "test") -> Figures:
    """128³ with 8 coils. BART has its maps already, and takes the 60 iterations that its image needs."""
    scan, truth = _koosh_ball(data, split, 128)
    start = time.perf_counter()
    figures = {"acs": _psnr(reconstruct(scan).image, truth), "seconds": time.perf_counter() - start}
    with tempfile.TemporaryDirectory() as folder:
        bart, figures["peak_gb"] = TrajectoryBart(scan, Path(folder)), peak_memory_gb(resource.RUSAGE_SELF)
        start = time.perf_counter()
        return figures | {"bart": _psnr(bart.pics("W", 0.002, 60), truth), "peer_seconds": time.perf_counter() - start}


def _sense_score(bart: MultibandBart, truth: Tensor, weight: float) -> float:
    return _psnr(bart.sense(weight), truth)


def multiband(data: Path, split: str = "test") -> Figures:
    """Every second line, against BART's SENSE. The leakage is of a lesion of 50% into the other slices, in percent."""
    volume, figures = _volumes(data, split)[0], Figures()
    ky, (y, x) = torch.arange(_SIDE) - _SIDE // 2, torch.meshgrid(*[torch.arange(_SIDE)] * 2, indexing="ij")
    mask, lesion = (y % 2 == 0), torch.hypot(y - 80.0, x - 110.0) < 4
    for bands in (2, 3):
        planes = volume[(torch.linspace(0.3, 0.7, bands) * len(volume)).long()]
        fulls = [
            simulate_kspace(each, np.random.default_rng(z), coils=16, matrix=(_SIDE,) * 2).truth
            for z, each in enumerate(planes)
        ]
        truth, ramps = (
            plain_image(kspace := torch.stack(fulls)),
            torch.exp(-1j * torch.pi / bands * torch.arange(bands)[:, None] * ky),
        )
        reference = _noisy(kspace.flip(1), truth).flip(1) * (ky.abs() <= 12)[:, None]

        def scan_of(
            slices: Tensor, reference: Tensor = reference, ramps: Tensor = ramps, truth: Tensor = truth
        ) -> TrajectoryScan:
            group = block_of_plane(_noisy((slices * ramps[:, None, :, None]).sum(0), truth), mask, 0, 0)
            block = as_volume(group, reference, find_bands(group, reference, len(slices)))
            return TrajectoryScan([block], ImageGrid.centred((_SIDE, _SIDE, len(slices))))

        image, changed = reconstruct(scan_of(kspace)).image, kspace.clone()
        changed[0] = fftc(ifftc(kspace[0]) * (1 + 0.5 * lesion))
        change = reconstruct(scan_of(changed)).image - image
        sums = torch.fft.irfft2(torch.fft.rfft2(change) * torch.fft.rfft2(lesion.float()).conj()).abs().amax((1, 2))
        figures |= {f"{bands}/acs": _psnr(image, truth), f"{bands}/leakage": 100 * float(sums[1:].max() / sums[0])}
        with tempfile.TemporaryDirectory() as folder:
            collapsed = torch.zeros_like(kspace[0]).masked_scatter(
                mask, _noisy((kspace * ramps[:, None, :, None]).sum(0)[:, mask], truth)
            )
            bart = MultibandBart(collapsed, reference, _SIDE // (2 * bands), Path(folder))
            figures[f"{bands}/bart"] = best_weight(partial(_sense_score, bart, truth), 0.002)[0]
    return figures


def _coil_by_coil(scan: TrajectoryScan) -> Tensor:
    """Least squares with no coil maps and no prior, for an object that fills so little of the field."""
    path, kspace = scan.trajectory_of(block := scan.blocks[0]), block.kspace
    plain = volume_rss(path.gridded(kspace))
    near = max_pool2d((plain > 0.2 * plain.max()).float(), 9, 1, 4)
    target = near * path.spread(kspace * path.weights)
    return volume_rss(conjugate_gradient(lambda x: near * path.gram(x) + 1e-3 * x, target, iterations=30)) * block.unit


def measured_spiral(data: Path, split: str = "test") -> Figures:
    """PSNR from every second arm, against the fit to all. Both get the centre of all as a calibration scan."""
    folder = data / "measured"
    kspace = torch.from_numpy(scipy.io.loadmat(folder / "acrph_noncart_ksp.mat")["dat"].T).to(torch.complex64)
    path = np.load(folder / "ktraj_noncart.npy").T * 0.384
    (block,), grid = (
        of_arrays(kspace[None, None], np.stack([path.real, path.imag], -1), (192, 192, 1)),
        ImageGrid.centred((192, 192, 1)),
    )
    whole = TrajectoryScan([block], grid)
    problem, even = whole.problem_of(block), block.readouts % 2 == 0
    centre = fftc(problem.scanner_maps * problem.start)
    half = TrajectoryScan([replace(block.only(even), reference=resize_centred(centre, (24, 24)).transpose(0, 1))], grid)
    reference = _coil_by_coil(whole)
    return {"acs": _psnr(reconstruct(half).image, reference), "bart": _best_of_bart(half, reference, "WT", 100)}


def main() -> None:
    studies = {each.__name__: each for each in (in_a_plane, in_3d, speed_in_3d, multiband, measured_spiral)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--only", nargs="*", choices=studies, default=list(studies))
    options = parser.parse_args()
    tune_process()
    for name in options.only:
        show(name, studies[name](options.data, options.split))


if __name__ == "__main__":
    main()
