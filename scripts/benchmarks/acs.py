"""Speed and memory of the MRI path, beside BART and SigPy in the same run. Run it on a quiet machine."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import sigpy.mri
import torch
from torch import Tensor

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.mri.cartesian.eval_data import solve_plane
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators.coils import plain_image, root_sum_of_squares
from scripts.benchmarks.timing import Benchmark, Figures, best_times, measure, show
from scripts.peers.bart import Bart


def scan_of(size: int, coils: int, pattern: str, seed: int = 0) -> tuple[Plane, np.ndarray]:
    """A plane at 4×, and its true image."""
    rng = np.random.default_rng(seed)
    full = simulate_kspace(head_phantom((size, size), rng), rng, coils=coils, snr=40)
    plane = full.undersampled(sampling_mask((size, size), pattern, 4, rng))
    return Plane(plane.kspace, plane.mask), plain_image(full.truth).T.numpy()


def ours(method: str) -> Callable[[Plane], Tensor]:
    reconstructor = build(bundle_root("acs"), "reconstructor", {"method": method, "device": "cpu"})
    return lambda plane: solve_plane(reconstructor, plane)[0]


def with_bart(plane: Plane) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(plane, Path(folder))
        bart.ecalib(sets=1)
        bart.pics(0.003, iterations=100)
        return root_sum_of_squares(bart.coil_images())


def with_sigpy(plane: Plane) -> Tensor:
    kspace = plane.kspace.numpy()
    maps = sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run()
    return torch.from_numpy(
        sigpy.mri.app.L1WaveletRecon(kspace, maps, 0.003, max_iter=100, show_pbar=False).run()
    ).abs()


def against_peers(method: str, pattern: str, repeats: int) -> Figures:
    """On 8 coils × 256². Each contender's PSNR shows that it did the work."""
    plane, truth = scan_of(256, 8, pattern)
    contenders, images = {"own": ours(method), "bart": with_bart, "sigpy": with_sigpy}, {}

    def keep_image(name: str) -> None:
        images[name] = contenders[name](plane).numpy()

    seconds = best_times({name: partial(keep_image, name) for name in contenders}, repeats)
    figures = {"seconds": seconds.pop("own"), "peer_seconds": min(seconds.values())}
    figures |= {f"{name}_seconds": value for name, value in seconds.items()}
    return figures | {f"{name}_db": image_metrics(x, truth, inside_object(truth))["psnr"] for name, x in images.items()}


def whole_run(slices: int, repeats: int) -> Figures:
    """The time for each slice of 16 coils × 320² in `python -m monai.bundle run`, from the file to the reports."""
    with tempfile.TemporaryDirectory() as folder:
        kspace = np.lib.format.open_memmap(f"{folder}/scan.npy", "w+", np.complex64, (slices, 16, 320, 320))
        kspace[:] = scan_of(320, 16, "random_1d")[0].kspace.mT.numpy()
        del kspace
        config = bundle_root("acs") / "configs" / "inference.json"
        command = ["-m", "monai.bundle", "run", "--config_file", str(config), "--input", "scan.npy", "--device", "cpu"]
        subprocess.run([sys.executable, *command], cwd=folder, check=True, capture_output=True)
        seconds = json.loads(Path(folder, "out/scan/report.json").read_text())["seconds"]["reconstruction"]
    return {"seconds": seconds / slices}


BENCHMARKS: dict[str, Benchmark] = {
    "lines": partial(against_peers, "compressed_sensing", "random_1d"),
    "points": partial(against_peers, "compressed_sensing", "random_2d"),
    "acs": partial(against_peers, "acs", "random_1d"),
    "whole_run": partial(whole_run, 32),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slices", type=int, default=32, help="of the scan whose memory is measured; 0 skips it")
    options = parser.parse_args()
    for name, benchmark in (BENCHMARKS | {"whole_run": partial(whole_run, options.slices)}).items():
        if name != "whole_run" or options.slices:
            show(name, measure(benchmark, options.repeats))
