"""Whether time and memory grow faster than the work at ten times the slices, from the file to the report."""

import contextlib
import io
import math
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hybrid_recon.app.cli import run_bundle
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.mri.simulate.dynamic import dynamic_lines
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import XrayProjector
from hybrid_recon.pet.simulate.scans import direct_scanner
from scripts.benchmarks.timing import Benchmark, Figures, peak_memory_gb, run_benchmarks

Keys = dict[str, Any]


def cartesian(coils: int, slices: int, rng: np.random.Generator) -> Keys:
    head = head_phantom((96, 96), rng)
    kspace = simulate_kspace(head, rng, coils=coils).measured * sampling_mask((96, 96), "random_1d", 4, rng, centre=14)
    data, guide = (np.repeat(each.numpy()[None], slices, 0) for each in (kspace, head))
    return {"kind": "mri", "data": data, "axes": ["slice", "coil", "ky", "kx"], "guide": guide}


def projections(kind: str, energies: int, views: int, slices: int, rng: np.random.Generator) -> Keys:
    geometry = direct_scanner((64, 64, 1), (2, 2, 2), views).direct_planes()
    integrals = XrayProjector(geometry)(0.02 * ct_head_phantom(64, rng)[None]).numpy()
    scanner = {"beam": "parallel", "angles_deg": {"step": 180 / views}, "column_mm": 2}
    keys = {"kind": kind, "axes": ["view", "row", "column"], "geometry": scanner}
    if kind == "pet":
        return keys | {"data": rng.poisson(10 * integrals, (views, slices, 64))}
    counts = rng.poisson(1e4 * np.exp(-integrals), (energies, views, slices, 64))
    return keys | {"data": counts, "photons": 1e4, "axes": ["energy", "view", "row", "column"]}


def dynamic(slices: int, rng: np.random.Generator) -> Keys:
    lines = dynamic_lines((32, slices), 16, 8, rng).numpy()
    kspace = simulate_kspace(head_phantom((32, 32), rng), rng, coils=4).measured.numpy()
    along_z = np.sinc(0.8 * (lines[:, 2] - slices // 2)) * math.sqrt(slices) * (1 + lines[:, 0] / 16)
    data = kspace[:, lines[:, 1]].swapaxes(0, 1) * along_z[:, None, None]
    data = data + rng.normal(0, 0.01, (*data.shape, 2)) @ [1, 1j]
    shape = {"shape": [32, 32, slices]}
    return {"kind": "mri_dynamic", "data": data, "axes": ["readout", "coil", "kx"], "lines": lines, "image": shape}


def _seconds(bundle: str, keys: Keys, options: Keys) -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key in [key for key, value in keys.items() if isinstance(value, np.ndarray)]:
            np.save(folder / f"{key}.npy", keys[key])
            keys[key] = f"{key}.npy"
        (folder / "scan.yaml").write_text(yaml.safe_dump(keys))
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            run_bundle(bundle, {"input": folder / "scan.yaml", "output_dir": folder, **options})
        return time.perf_counter() - start


def tenfold(bundle: str, make: Callable[..., Keys], slices: int, repeats: int, **options: Any) -> Figures:
    rng = np.random.default_rng(0)
    _seconds(bundle, make(8, rng), options)  # Loads the libraries and the kernels.
    figures: Figures = {"slices": slices}
    for name, count in {"usual": slices, "tenfold": 10 * slices}.items():
        figures[f"{name}_seconds"] = min(_seconds(bundle, make(count, rng), options) for _ in range(repeats))
        figures[f"{name}_gb"] = peak_memory_gb(resource.RUSAGE_SELF)
    return figures


BENCHMARKS: dict[str, Benchmark] = {
    "acs": partial(tenfold, "acs", partial(cartesian, 4), 24),
    "dcnwpdc": partial(tenfold, "dcnwpdc", partial(cartesian, 1), 24),
    "deep_ir": partial(tenfold, "deep_ir", partial(projections, "ct", 1, 90), 64),
    "dip_multitasking": partial(tenfold, "dip_multitasking", dynamic, 32, iterations=100),
    "dir_pcct": partial(tenfold, "dir_pcct", partial(projections, "ct", 2, 45), 64),
    "hyper_dpr": partial(tenfold, "hyper_dpr", partial(projections, "pet", 1, 90), 64),
    "pd_unet": partial(tenfold, "pd_unet", partial(projections, "ct", 1, 12), 32),
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS)
