"""Speed and memory of the MRI path, beside BART and SigPy in the same run. Run it on a quiet machine."""

import argparse
import json
import os
import platform
import resource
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

from bart import Bart
from hybrid_recon.bundles import bundle_root
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.operators.coils import plain_image, root_sum_of_squares
from hybrid_recon.scans import Plane
from hybrid_recon.simulate import head_phantom, sampling_mask, simulate_kspace
from hybrid_recon.workflows.config import build
from hybrid_recon.workflows.runtime import tune_process
from timing import best_times, peak_memory_gb


def scan_of(size: int, coils: int, pattern: str, seed: int = 0) -> tuple[Plane, np.ndarray]:
    """A plane at 4×, and its true image."""
    rng = np.random.default_rng(seed)
    full = simulate_kspace(head_phantom((size, size), rng), rng, coils=coils, snr=40)
    plane = full.undersampled(sampling_mask((size, size), pattern, 4, rng))
    return Plane(plane.kspace, plane.mask), plain_image(full.truth).T.numpy()


def ours(method: str) -> Callable[[Plane], Tensor]:
    reconstructor = build(bundle_root("acs"), "reconstructor", {"method": method, "device": "cpu"})
    return lambda plane: reconstructor.inferer.solve(plane, reconstructor.network).image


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


def race(
    contenders: dict[str, Callable[[Plane], Tensor]], size: int, coils: int, pattern: str, repeats: int
) -> list[float]:
    """Prints and returns each contender's best time in seconds."""
    plane, truth = scan_of(size, coils, pattern)
    images = {}

    def keep_image(name: str) -> None:
        images[name] = contenders[name](plane).numpy()

    seconds = best_times({name: partial(keep_image, name) for name in contenders}, repeats)
    for name, image in images.items():
        psnr = image_metrics(image, truth, inside_object(truth))["psnr"]
        print(f"  {name}, {coils} x {size}², {pattern}: {seconds[name]:.2f} s, {psnr:.1f} dB")
    return list(seconds.values())


def whole_run(slices: int) -> None:
    """Time and peak memory of `python -m monai.bundle run`, from the file to the reports."""
    with tempfile.TemporaryDirectory() as folder:
        kspace = np.lib.format.open_memmap(f"{folder}/scan.npy", "w+", np.complex64, (slices, 16, 320, 320))
        kspace[:] = scan_of(320, 16, "random_1d")[0].kspace.mT.numpy()
        del kspace
        config = bundle_root("acs") / "configs" / "inference.json"
        command = ["-m", "monai.bundle", "run", "--config_file", str(config), "--input", "scan.npy", "--device", "cpu"]
        subprocess.run([sys.executable, *command], cwd=folder, check=True, capture_output=True)
        seconds = json.loads(Path(folder, "out/scan/report.json").read_text())["seconds"]["reconstruction"]
    peak = peak_memory_gb(resource.RUSAGE_CHILDREN)
    print(f"  16 x 320² x {slices}: {seconds / slices:.2f} s a slice, peak memory {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slices", type=int, default=32, help="of the scan whose memory is measured; 0 skips it")
    options = parser.parse_args()
    tune_process()
    print(f"{platform.machine()}, {os.cpu_count()} cores\nESPIRiT + 100 compressed-sensing iterations")
    contenders = {"hybrid-recon": ours("compressed_sensing"), "BART": with_bart, "SigPy": with_sigpy}
    for pattern in ("random_1d", "random_2d"):
        own, *peers = race(contenders, 256, 8, pattern, options.repeats)
        print(f"  {min(peers) / own:.1f} times as fast as the faster peer")
    print("Full ACS")
    race({"ACS": ours("acs"), "BART": with_bart}, 256, 8, "random_1d", options.repeats)
    if options.slices:
        whole_run(options.slices)


if __name__ == "__main__":
    main()
