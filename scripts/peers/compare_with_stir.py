"""PET beside STIR, which simulates the scans. Install it with `micromamba create -p DIR -c conda-forge stir`."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from scipy import ndimage

from hybrid_recon import load_scan, reconstruct
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.pet.io.stir import read_stir_array
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from scripts.benchmarks.timing import Figures, show

_ITERATIONS, _SUBSETS, _BETA, _GAMMA, _STIRS_STEPS = 3, 12, 0.02, 2, 80
_GRID = {"shape": [57, 57, 31], "voxel_mm": [5, 5, 3]}
_ROD_MM = 150, -100
_NORM = """correct_projdata Parameters :=
input file := mmr.hs
output filename := expanded
use data (1) or set to one (0) := 0
apply (1) or undo (0) correction := 0
Bin Normalisation type := from ecat8
Bin Normalisation From ecat8 :=
normalisation filename := {}
End Bin Normalisation From ecat8 :=
END :=
"""


class Stir:
    """An installation, run in a working folder."""

    def __init__(self, prefix: Path, folder: Path) -> None:
        if (config := next(prefix.glob("share/STIR-*/config"), None)) is None:
            raise SystemExit(f"error: {prefix} holds no STIR")
        # conda-forge's build does not find its table of nuclides without this.
        self.prefix, self.folder, self._variables = prefix, folder, os.environ | {"STIR_CONFIG_DIR": str(config)}

    def run(self, program: str, *arguments: object) -> float:
        """Returns the seconds that it took."""
        command, start = [str(each) for each in (self.prefix / "bin" / program, *arguments)], time.perf_counter()
        done = subprocess.run(command, cwd=self.folder, env=self._variables, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"error: STIR failed:\n{done.stderr[-2000:]}")
        return time.perf_counter() - start

    def job(self, *arguments: object) -> float:
        return self.run("python", "-I", Path(__file__).with_name("stir_side.py"), *arguments)

    def scan(self, data: str, **keys: Any) -> PetScan:
        (self.folder / "scan.yaml").write_text(yaml.safe_dump({"kind": "pet", "data": data, **keys}))
        scan = load_scan(self.folder / "scan.yaml")
        assert isinstance(scan, PetScan)
        return scan


def phantom(stir: Stir) -> Figures:
    """Both get the true normalisation, attenuation, randoms and scatter. The water's activity is 1."""
    stir.job("simulate")
    known = {"normalization": "gains.hs", "randoms": "randoms.hs", "calibration": 1, "image": _GRID}
    scan = stir.scan("prompts.hs", attenuation_factors="factors.hs", scatter="scatter.hs", **known)
    np.save(stir.folder / "support.npy", Emission(scan).seen().numpy() & (np.hypot(*np.indices((57, 57)) - 28) < 27))
    seconds, images = {"stir_osem": stir.job("osem", _ITERATIONS, _SUBSETS)}, {}
    plain = {"method": "osem", "iterations": _ITERATIONS, "subsets": _SUBSETS, "filter_mm": 0}
    runs: dict[str, tuple[PetScan, dict[str, Any]]] = {"osem": (scan, plain), "hyper_dpr": (scan, {})}
    runs["osem_own_scatter"] = stir.scan("prompts.hs", attenuation="water.hv", **known), plain
    runs["rdp"] = scan, {"method": "rdp", "beta": _BETA, "gamma": _GAMMA}
    for name, (source, options) in runs.items():
        start = time.perf_counter()
        result = reconstruct(source, "hyper_dpr", **options)
        seconds[name], images[name] = time.perf_counter() - start, result.image.numpy()
    used = result.diagnostics["prior_weight"], _GAMMA, result.diagnostics["prior_epsilon"]
    seconds["stir_rdp"] = stir.job("rdp", *used, _STIRS_STEPS)
    images |= {f"stir_{name}": np.load(stir.folder / f"{name}.npy") for name in ("osem", "rdp")}
    truth, figures = np.load(stir.folder / "truth.npy"), {f"{name}/seconds": value for name, value in seconds.items()}
    water, body = ndimage.binary_erosion(truth == 1, iterations=2), ndimage.binary_fill_holes(truth > 0.5)
    for name, image in images.items():
        regions = {"water": image[water], "hot": image[truth > 3.9], "cold": image[body & (truth == 0)]}
        figures |= {f"{name}/{region}": float(values.mean()) for region, values in regions.items()}
        figures[f"{name}/noise"] = float(image[water].std())
        if (peer := images.get(f"stir_{name}")) is not None:
            figures[f"{name}/rms_from_stir"] = float(np.linalg.norm((image - peer)[body]) / np.linalg.norm(peer[body]))
    return figures


def vision_rod(stir: Stir) -> Figures:
    """How far from where STIR put it a rod is reconstructed."""
    stir.job("rod", *_ROD_MM)
    scan = stir.scan("rod.hs", image={"shape": [151, 151, 2], "voxel_mm": [3, 3]})
    plane = reconstruct(scan, "hyper_dpr", method="osem", subsets=5, filter_mm=0).image.sum(0).numpy()
    y, x = ndimage.center_of_mass((plane - 0.1 * plane.max()).clip(0))
    return {"misplaced_mm": float(np.linalg.norm(scan.grid.position_of([x, y, 0])[:2] - _ROD_MM))}


def mmr_norm(stir: Stir, header: Path) -> Figures:
    """Each bin of span 11 beside STIR's, and the sensitivity that the file's calibration gives a line on the axis."""
    stir.job("mmr")
    (stir.folder / "norm.par").write_text(_NORM.format(header.absolute()))
    stir.run("correct_projdata", "norm.par")
    theirs = torch.from_numpy(read_stir_array(Interfile(stir.folder / "expanded.hs"))[0])
    keys = {"normalization": str(header.absolute()), "positron_fraction": 0.9686, "duration_s": 1}
    calibrated = stir.scan("expanded.hs", image={"shape": [9, 9], "voxel_mm": [2, 2]}, **keys)
    # NEMA's source is 700 mm long. With a section of 36 mm², 1 MBq in it makes so many Bq/mL.
    line = torch.zeros(calibrated.operator.domain_shape)
    line[:, 3:6, 3:6] = 1e6 / (0.7 * 36)
    figures = {"line_source_kcps_per_mbq": float(calibrated.operator(line).sum()) / 1000}
    del calibrated
    ours = stir.scan("expanded.hs", calibration=1, image={"shape": [9, 9]}, **keys).efficiency
    figures["bins_that_only_one_has"] = int(((ours > 0) != (theirs > 0)).sum())
    return figures | {"worst_bin_percent": 100 * float(ours.div_(theirs).sub_(1).nan_to_num_(0, 0, 0).abs_().max())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stir", type=Path, metavar="DIR", help="where it is installed")
    parser.add_argument("--only", nargs="*", choices=("phantom", "vision"), default=("phantom", "vision"))
    parser.add_argument("--norm", type=Path, help="an mMR's .n.hdr, such as examples/PET/mMR/norm.n.hdr of SIRF_data")
    options = parser.parse_args()
    tune_process()
    with tempfile.TemporaryDirectory() as folder:
        stir = Stir(options.stir.absolute(), Path(folder))
        for name in options.only:
            show(name, vision_rod(stir) if name == "vision" else phantom(stir))
        if options.norm is not None:
            show("mMR", mmr_norm(stir, options.norm))


if __name__ == "__main__":
    main()
