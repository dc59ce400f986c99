"""Forward + adjoint projection beside ASTRA and RTK in the same run, and peak memory. Run it on a quiet machine."""

import resource
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from hybrid_recon.operators import XrayGeometry, XrayProjector
from scripts.benchmarks.timing import Benchmark, Figures, best_times, peak_memory_gb, race, run_benchmarks
from scripts.peers.xray import Astra, Rtk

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


def against(make_peer: Callable[[XrayGeometry], Astra | Rtk], geometry: XrayGeometry, repeats: int) -> Figures:
    projector, peer = XrayProjector(geometry), make_peer(geometry)
    image = torch.rand(projector.domain_shape)
    projector.gram(image)  # Compiles the kernels, or loads them.
    return race(partial(projector.gram, image), lambda: peer.adjoint(peer.forward(image.numpy())), repeats)


def c_arm(repeats: int) -> Figures:
    """The peer is the same cone on a circle."""
    wobble = np.cos(np.radians(2 * CONE.angles_deg))
    orbits = replace(CONE, source_scale=1 + 0.08 * wobble, source_z_mm=15 * wobble), CONE
    image = torch.rand(CONE.image_shape[::-1])
    own, peer = (partial(XrayProjector(orbit).gram, image) for orbit in orbits)
    return race(own, peer, repeats + 1)


def large_volume(repeats: int) -> Figures:
    """RTK takes minutes, so this is timed once. The peak memory is ours alone."""
    projector, image = XrayProjector(LARGE), torch.rand(LARGE.image_shape[::-1])
    XrayProjector(LARGE.subset(slice(8))).gram(image)
    own = best_times({"seconds": partial(projector.gram, image)}, 1) | {"peak_gb": peak_memory_gb(resource.RUSAGE_SELF)}
    peer = Rtk(LARGE)
    return own | best_times({"peer_seconds": lambda: peer.adjoint(peer.forward(image.numpy()))}, 1)


BENCHMARKS: dict[str, Benchmark] = {
    "fan": partial(against, Astra, FAN),
    "fan_32": partial(against, Astra, replace(FAN, image_shape=(256, 256, 32))),
    "cone": partial(against, Rtk, CONE),
    "c_arm": c_arm,
    "large": large_volume,
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS, repeats=3)
