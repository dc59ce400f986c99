"""What a user waits for: whole commands, from raw files to the report. `_small` rows take a fraction of the time."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from hybrid_recon.ct.io.description import describe_geometry
from hybrid_recon.ct.scan import CtScan
from scripts.benchmarks.acs import ours, scan_of, with_bart
from scripts.benchmarks.commands import python_cost, whole_command
from scripts.benchmarks.dip import FRAMES, SHAPE, abdomen
from scripts.benchmarks.low_dose import five_bins, low_dose
from scripts.benchmarks.pd_unet import radial
from scripts.benchmarks.timing import Benchmark, Figures, race, run_benchmarks

Keys = dict[str, Any]  # of a description, with arrays in place of their files


def cartesian(side: int, coils: int, slices: int) -> Keys:
    kspace = scan_of(side, coils, "random_1d")[0].kspace.mT.numpy()
    return {"kind": "mri", "data": np.stack([kspace] * slices), "axes": ["slice", "coil", "ky", "kx"]}


def spokes(slices: int) -> Keys:
    trajectory = {"angles_deg": {"start": 0, "step": 111.246118}, "oversampling": 2}
    data = np.concatenate([radial(8).data.numpy()] * slices)
    return {"kind": "mri_radial", "data": data, "axes": ["slice", "coil", "spoke", "sample"], "trajectory": trajectory}


def dynamic(shape: tuple[int, int, int], frames: int) -> Keys:
    scan = abdomen(shape, frames)
    keys = {"kind": "mri_dynamic", "data": scan.readouts.numpy(), "axes": ["readout", "coil", "kx"]}
    return keys | {"lines": scan.lines.numpy(), "image": {"shape": list(shape)}, "rank": scan.rank}


def counted(make: Callable[..., CtScan], *sizes: Any) -> Keys:
    scan = make(*sizes)
    assert scan.noise is not None
    geometry, photons = scan.geometry, np.array([float(each.photons) for each in scan.noise])
    counts = (photons[:, None, None, None] * (-scan.line_integrals).exp().numpy()).round().astype(np.uint16)
    keys = {"kind": "ct", "data": counts, "axes": ["energy", "view", "row", "column"], "values": "counts"}
    keys |= yaml.safe_load(describe_geometry(geometry)) | {"photons": photons.tolist()}
    if geometry.is_helical:
        keys["geometry"]["feed_mm_per_turn"] = float(360 * np.ptp(geometry.heights) / np.ptp(geometry.angles_deg))
    return keys | ({"water_per_mm": scan.water_per_mm} if scan.spectra is None else {"spectra": scan.spectra})


def saved(keys: Keys, folder: Path) -> Path:
    folder.mkdir()
    arrays = {name: f"{name}.npy" for name, value in keys.items() if isinstance(value, np.ndarray)}
    for name, file in arrays.items():
        np.save(folder / file, keys[name])
    (folder / "scan.yaml").write_text(yaml.safe_dump({"format": 1} | keys | arrays))
    return folder / "scan.yaml"


def wait(bundle: str, scan: Callable[[], Keys], small: Callable[[], Keys], repeats: int, **options: Any) -> Figures:
    """`small` needs the same kernels as `scan`."""
    with tempfile.TemporaryDirectory() as folder:
        files = saved(scan(), Path(folder, "scan")), saved(small(), Path(folder, "small"))
        return whole_command(bundle, files[0], repeats, files[1], **options)


def start_up(repeats: int) -> Figures:
    """In seconds: what every run pays before the library starts, and a command that does not pay it."""
    programs = {"import_monai": "import monai", "list": "from hybrid_recon.app.cli import main; main(['list'])"}
    return {name: min(python_cost(["-c", text])["seconds"] for _ in range(repeats)) for name, text in programs.items()}


def acs_beside_bart(repeats: int) -> Figures:
    """One slice of the `acs` row, from k-space to its image, against ecalib and pics."""
    plane, own = scan_of(320, 16, "random_1d")[0], ours("acs")
    with torch.no_grad():
        own(plane)  # Loads the kernels.
        return race(partial(own, plane), partial(with_bart, plane), repeats)


def _ct(beam: str, side: int, slices: int, views: int, **options: Any) -> Benchmark:
    scan, small = (partial(counted, low_dose, beam, *sizes) for sizes in ((side, slices, views), (64, 16, 60)))
    return partial(wait, "deep_ir", scan, small, **options)


def _spectral(slices: int, **options: Any) -> Benchmark:
    scan, small = (partial(counted, five_bins, *sizes) for sizes in ((128, slices), (32, 4)))
    return partial(wait, "dir_pcct", scan, small, **options)


def _cartesian(*sizes: int) -> Benchmark:
    return partial(wait, "acs", partial(cartesian, *sizes), partial(cartesian, 64, 8, 1))


BENCHMARKS: dict[str, Benchmark] = {
    "start_up": start_up,
    "one_slice": _cartesian(256, 8, 1),
    "acs": _cartesian(320, 16, 32),
    "acs_small": _cartesian(320, 16, 8),
    "acs_beside_bart": acs_beside_bart,
    "radial": partial(wait, "pd_unet", partial(spokes, 16), partial(spokes, 1)),
    "fan": _ct("fan", 256, 32, 360),
    "fan_fbp": _ct("fan", 512, 16, 720, method="fbp"),
    "helix": _ct("helical", 512, 64, 180),
    "helix_small": _ct("helical", 128, 64, 180),
    "helix_fbp": _ct("helical", 512, 64, 180, method="fbp"),
    "helix_fbp_small": _ct("helical", 256, 64, 180, method="fbp"),
    "spectral": _spectral(64),
    "spectral_tv": _spectral(64, method="tv"),
    "spectral_beside_tv": _spectral(64, earlier_method="tv"),
    "spectral_small": _spectral(16),
    "spectral_tv_small": _spectral(16, method="tv"),
    "dynamic_beside_tv": partial(
        wait,
        "dip_multitasking",
        partial(dynamic, SHAPE, FRAMES),
        partial(dynamic, (16, 32, 16), 40),
        earlier_method="admm_tv",
    ),
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
