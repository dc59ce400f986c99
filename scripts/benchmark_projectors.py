"""Forward + adjoint projection beside ASTRA and RTK in the same run, and peak memory. Run it on a quiet machine."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from hybrid_recon.operators import XrayGeometry, XrayProjector
from hybrid_recon.workflows.runtime import tune_process
from timing import best_times, peak_memory_gb
from xray_peers import Astra, Rtk

FAN = XrayGeometry(
    beam="fan",
    angles_deg=np.arange(360),
    image_shape=(256, 256, 1),
    voxel_mm=(1, 1, 1),
    columns=511,
    column_mm=1,
    source_to_center_mm=400,
    source_to_detector_mm=550,
)
CONE = replace(FAN, beam="cone", angles_deg=np.arange(180) * 2, image_shape=(128, 128, 64), columns=256, rows=96)
LARGE = replace(
    CONE,
    angles_deg=np.arange(1000) * 0.36,
    image_shape=(512, 512, 64),
    columns=1024,
    source_to_center_mm=800,
    source_to_detector_mm=1100,
)


def race(name: str, geometry: XrayGeometry, make_peer: Callable[[XrayGeometry], Astra | Rtk], repeats: int) -> None:
    projector, peer = XrayProjector(geometry), make_peer(geometry)
    image = torch.rand(projector.domain_shape)
    projector.gram(image)  # Compiles the kernels, or loads them.
    own, theirs = best_times(
        {"own": lambda: projector.gram(image), "peer": lambda: peer.adjoint(peer.forward(image.numpy()))}, repeats
    ).values()
    print(f"{name}: {own:.3f} s, {type(peer).__name__} {theirs:.2f} s, {theirs / own:.1f} times as fast", flush=True)


def large_volume() -> None:
    start = time.perf_counter()
    projector = XrayProjector(LARGE)
    projector.gram(torch.rand(projector.domain_shape))
    seconds = time.perf_counter() - start
    print(f"cone, 512² x 64, 1000 x 96 x 1024: {seconds:.0f} s, peak memory {peak_memory_gb():.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    tune_process()
    large_volume()  # First, so that the peers' memory does not count.
    race("fan, 256², 360 x 511, one slice", FAN, Astra, 3 * repeats)
    race("the same, 32 slices", replace(FAN, image_shape=(256, 256, 32)), Astra, repeats)
    race("cone, 128² x 64, 180 x 96 x 256", CONE, Rtk, repeats)


if __name__ == "__main__":
    main()
