"""The kernels on this machine's GPU, beside its CPU and ASTRA's CUDA projector, as a table to send us."""

import logging
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.evaluation.comparison import markdown
from hybrid_recon.operators import PetProjector, XrayGeometry, XrayProjector, fbp
from hybrid_recon.operators._placement import recording
from scripts.benchmarks.pet import CLINICAL
from scripts.benchmarks.projectors import CONE, FAN, LARGE
from scripts.benchmarks.timing import best_times

_REPEATS = 3


def _astra(geometry: XrayGeometry) -> Callable[[], object] | None:
    """Forward and back, with its copies to and from the GPU. A fan is a cone of one row to it."""
    try:
        import astra
    except ImportError:
        return None
    if not astra.use_cuda():
        return None
    (nx, ny, nz), (_, rows, columns) = geometry.image_shape, geometry.sinogram_shape
    distances = geometry.source_to_center_mm, geometry.source_to_detector_mm - geometry.source_to_center_mm
    detector = geometry.column_mm, geometry.row_mm, rows, columns, np.radians(geometry.angles_deg)
    projector = astra.create_projector(
        "cuda3d", astra.create_proj_geom("cone", *detector, *distances), astra.create_vol_geom(ny, nx, nz)
    )
    operator, image = astra.OpTomo(projector), np.ones((nz, ny, nx), np.float32)
    return lambda: operator.BP(operator.FP(image))


def row(
    name: str,
    work: Callable[[Tensor], Tensor],
    shape: tuple[int, ...],
    device: str,
    peer: Callable[[], object] | None = None,
) -> list[str]:
    here = torch.rand(shape)
    there, expected = here.to(device), work(here)
    with recording() as places:
        gap = float((work(there).cpu() - expected).norm() / expected.norm())
    rivals: dict[str, Callable[[], object]] = {"cpu": partial(work, here), "gpu": lambda: work(there).sum().item()}
    seconds = best_times(rivals | ({"astra": peer} if peer else {}), _REPEATS)
    ratio = f"{seconds['astra'] / seconds['gpu']:.2f}" if peer else ""
    ran = " ".join([*(place for each in places.ran.values() for place in each), *places.warnings])
    return [name, f"{seconds['gpu']:.4f}", f"{seconds['cpu'] / seconds['gpu']:.1f}", ratio, f"{gap:.1e}", ran]


def main() -> None:
    if not torch.cuda.is_available():
        raise SystemExit("error: torch finds no GPU; install a CUDA build of torch into .venv")
    logging.basicConfig(format="%(message)s")
    rows = [["Work", "Seconds", "Times as fast as the CPU", "As ASTRA", "Off the CPU's result", "Ran on"]]
    helix = replace(CONE, angles_deg=np.arange(1080) * 2, rows=16).helical(12)
    for name, geometry in {"fan": FAN, "cone": CONE, "large cone": LARGE}.items():
        projector = XrayProjector(geometry)
        rows.append(row(f"{name}, forward and back", projector.gram, projector.domain_shape, "cuda", _astra(geometry)))
    for name, geometry in {"cone": CONE, "helix": helix}.items():
        rows.append(row(f"{name}, FBP", partial(fbp, geometry=geometry), geometry.sinogram_shape, "cuda"))
    pet = PetProjector(CLINICAL.subset(slice(None, None, 12)))
    rows.append(row("PET with TOF, a twelfth of the views", pet.gram, pet.domain_shape, "cuda"))
    cores = f"{torch.get_num_threads()} cores of {platform.machine()}"
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, {cores}\n")
    print(markdown(rows))


if __name__ == "__main__":
    main()
