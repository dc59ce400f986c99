"""The time and memory of HYPER DPR beside OSEM, and the PET kernels beside plain torch. Run it on a quiet machine."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import torch
import yaml

from hybrid_recon import reconstruct
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.calibration.attenuation import attenuation_from_ct
from hybrid_recon.pet.io.attenuation import Body
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.pet.scatter.model import EnergyWindow, ScatterModel
from hybrid_recon.pet.simulate.scans import direct_scanner, expected_scan, with_noise
from hybrid_recon.pet.simulate.uptake import nema_phantom
from scripts.benchmarks.commands import whole_command
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks

# Much like a Siemens Biograph mCT with four rings of blocks, with its columns paired.
CLINICAL = PetGeometry(
    beam="cylinder",
    angles_deg=np.arange(168) * 180 / 168,
    image_shape=(200, 200, 109),
    voxel_mm=(4.0, 4.0, 2.027),
    columns=200,
    column_mm=4.0,
    arc_corrected=False,
    radius_mm=428,
    rings=55,
    ring_mm=4.054,
    segments=span_segments(11, 49),
    tof_bins=13,
    tof_bin_ps=312,
    tof_fwhm_ps=530,
)


def torso(geometry: PetGeometry, trues: float) -> PetScan:
    rng = np.random.default_rng(0)
    activity, hounsfield, _ = nema_phantom(geometry.image_shape[::-1], geometry.voxel_mm)
    return with_noise(expected_scan(activity, attenuation_from_ct(hounsfield), geometry, rng, trues=trues), rng)


def against_osem(scan: PetScan, repeats: int) -> Figures:
    reconstruct(torso(direct_scanner((48, 48, 32), (8, 8, 4), 60), 1e6), "hyper_dpr")  # loads MONAI and the kernels
    own, peer = (partial(reconstruct, scan, "hyper_dpr", method=method) for method in ("hyper_dpr", "osem"))
    return race(own, peer, repeats)


def direct(repeats: int) -> Figures:
    return against_osem(torso(direct_scanner((128, 128, 64), (4, 4, 3), 160), 1e7), repeats)


def clinical(repeats: int) -> Figures:
    return against_osem(torso(CLINICAL, 3e7), repeats)


def described(geometry: PetGeometry, trues: float, folder: Path) -> Path:
    """A torso on the clinical scanner, or on a part of it, as files."""
    folder.mkdir()
    scan = torso(geometry, trues)
    arrays = {"data": scan.counts.short(), "normalization": scan.efficiency, "background": scan.background}
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array.numpy())
    own = ("beam", "column_mm", "arc_corrected", "radius_mm", "rings", "ring_mm", "tof_bin_ps", "tof_fwhm_ps")
    scanner = {"angles_deg": geometry.angles_deg.tolist(), "span": 11, "max_ring_difference": 49}
    keys = {
        "format": 1,
        "kind": "pet",
        "axes": ["tof", "view", "row", "column"],
        "geometry": scanner | {name: getattr(geometry, name) for name in own},
        "image": {"shape": list(geometry.image_shape), "voxel_mm": list(geometry.voxel_mm)},
        "psf_fwhm_mm": 5,
    }
    (folder / "scan.yaml").write_text(yaml.safe_dump(keys | {name: f"{name}.npy" for name in arrays}))
    return folder / "scan.yaml"


def clinical_command(repeats: int) -> Figures:
    """The clinical bed, from its files to the report."""
    small = replace(CLINICAL.subset(slice(0, 168, 14)), columns=32, image_shape=(32, 32, 109))
    with tempfile.TemporaryDirectory() as folder:
        scan, warm_up = described(CLINICAL, 3e7, Path(folder, "bed")), described(small, 1e6, Path(folder, "small"))
        return whole_command("hyper_dpr", scan, repeats, warm_up)


def scatter(repeats: int) -> Figures:
    """What estimating scatter adds to the clinical bed, beside one pass of OSEM over it."""

    def unscattered(geometry: PetGeometry) -> PetScan:
        hounsfield = nema_phantom(geometry.image_shape[::-1], geometry.voxel_mm)[1]
        body = Body(attenuation_from_ct(hounsfield).numpy(), geometry)
        coarse = body.coarse()
        assert coarse is not None
        model = ScatterModel(*coarse, torch.from_numpy(body.factors()[0]), EnergyWindow(), randoms_known=False)
        return replace(torso(geometry, 3e7), scatter_model=model)

    unscattered(replace(CLINICAL.subset(slice(0, 168, 28)), segments=((0, 0),))).with_scatter()  # loads the kernels
    scan, spent = unscattered(CLINICAL), []

    def own() -> None:
        started = process_time()
        scan.with_scatter()
        spent.append(process_time() - started)

    return race(own, lambda: Emission(scan).osem(None, 1, 20), repeats) | {"processor_seconds": min(spent)}


BENCHMARKS: dict[str, Benchmark] = {
    "direct": direct,
    "clinical": clinical,
    "clinical_command": clinical_command,
    "scatter": scatter,
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
