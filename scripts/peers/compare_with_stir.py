"""PET beside STIR, which simulates the scans. Install it with `micromamba create -p DIR -c conda-forge stir`.

Times are processor times. Set OMP_NUM_THREADS=1 to keep waiting threads out of them.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from scipy import ndimage

from hybrid_recon import Reconstruction, load_scan, reconstruct
from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.pet.io.counts import planes_of
from hybrid_recon.pet.io.stir import read_stir_array, stir_planes
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from scripts.benchmarks.timing import Figures
from scripts.peers import pet_spheres

_ITERATIONS, _SUBSETS, _GAMMA, _STIRS_STEPS = 3, 8, 2, 30
_BETA = 0.02  # about a clinic's smoothness at these counts
_RAYS = 2  # of STIR's matrix, across each bin
_GRID = {"shape": list(pet_spheres.SCANNER.image_shape), "voxel_mm": list(pet_spheres.SCANNER.voxel_mm)}
_PLAIN: dict[str, Any] = {"method": "osem", "iterations": _ITERATIONS, "subsets": _SUBSETS, "filter_mm": 0}
_ROD_MM = 150, -100
_LISTING = """lm_to_projdata Parameters :=
input file := PET_ACQ_small.l.hdr.STIR
output filename prefix := listed
template_projdata := mmr.hs
store delayeds := 0
End :=
"""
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
        # conda-forge's build does not find its table of nuclides without STIR_CONFIG_DIR.
        own = {"STIR_CONFIG_DIR": str(config), "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"}
        self.folder, self._variables = folder, os.environ | own

    def run(self, *command: object, **variables: object) -> str:
        """Returns what it printed."""
        environment = self._variables | {name: str(value) for name, value in variables.items()}
        done = subprocess.run([*map(str, command)], cwd=self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"error: STIR failed:\n{(done.stdout + done.stderr)[-2000:]}")
        return done.stdout

    def job(self, *arguments: object) -> str:
        return self.run("python", "-I", Path(__file__).with_name("stir_side.py"), *arguments)

    def image(self, *job: object) -> tuple[np.ndarray, float]:
        """And the seconds that it took."""
        seconds = float(self.job(*job).split()[-1])
        return np.load(self.folder / "image.npy"), seconds

    def scan(self, data: str, **keys: Any) -> PetScan:
        (self.folder / "scan.yaml").write_text(yaml.safe_dump({"kind": "pet", "data": data, **keys}))
        scan = load_scan(self.folder / "scan.yaml")
        assert isinstance(scan, PetScan)
        return scan


def _timed(scan: PetScan, **options: Any) -> tuple[Reconstruction, float]:
    """The whole of `reconstruct`, with its fidelity check."""
    start = time.process_time()
    return reconstruct(scan, "hyper_dpr", **options), time.process_time() - start


def phantom(stir: Stir, tof: bool = False, priors: bool = True) -> Figures:
    """Both get the true normalisation, attenuation, randoms and scatter, and neither models a blur."""
    finer = pet_spheres.FINER
    for name, fine, scale in zip(("activity", "water"), pet_spheres.phantom(), (1, 10), strict=True):
        np.save(stir.folder / f"{name}.npy", scale * fine.unflatten(0, (-1, finer)).mean(1))
    stir.job("simulate", pet_spheres.TRUES, finer, int(tof))
    known = {"normalization": "gains.hs", "randoms": "randoms.hs", "calibration": 1, "image": _GRID}
    scan = stir.scan("prompts.hs", attenuation_factors="factors.hs", scatter="scatter.hs", **known)
    side = pet_spheres.SCANNER.image_shape[0]
    # STIR's matrix ends a voxel inside the circle that the image holds.
    inside = np.hypot(*np.indices((side, side)) - side // 2) < side // 2 - 1
    np.save(stir.folder / "support.npy", Emission(scan).seen().numpy() & inside)
    _timed(scan)  # The first run loads MONAI and the kernels.
    runs = {"stir_osem": stir.image("osem", _ITERATIONS, _SUBSETS, _RAYS)}
    results = {"osem": _timed(scan, **_PLAIN), "hyper_dpr": _timed(scan)}
    if not tof:  # Ours has its own profile for each TOF bin, which STIR's scatter lacks.
        runs["stir_osem_one_ray"] = stir.image("osem", _ITERATIONS, _SUBSETS, 1)
        results["osem_own_scatter"] = _timed(stir.scan("prompts.hs", attenuation="water.hv", **known), **_PLAIN)
    if priors:
        results["rdp"] = _timed(scan, method="rdp", beta=_BETA, gamma=_GAMMA)
        used = results["rdp"][0].diagnostics
        model = _RAYS, used["prior_weight"], _GAMMA, used["prior_epsilon"]
        runs["stir_rdp_one_step_late"] = stir.image("osem", _ITERATIONS, _SUBSETS, *model)
        runs["stir_rdp"] = stir.image("maximum", _STIRS_STEPS, *model)
    runs |= {name: (result.image.numpy(), seconds) for name, (result, seconds) in results.items()}
    body, figures = pet_spheres.truth() > 0.5, Figures()
    for name, (image, seconds) in runs.items():
        own = pet_spheres.figures_of(image) | {"seconds": seconds}
        if f"stir_{name}" in runs:
            peer = runs[f"stir_{name}"][0][body]
            own["percent_from_stir"] = 100 * float(np.linalg.norm(image[body] - peer) / np.linalg.norm(peer))
        figures |= {f"{name}/{key}": value for key, value in own.items()}
    return figures


def installed(data: Path) -> Figures:
    """For the results page, with the installation that `STIR_DIR` names."""
    if "STIR_DIR" not in os.environ:
        raise SystemExit("error: set STIR_DIR to where STIR is installed")
    with tempfile.TemporaryDirectory() as folder:
        return phantom(Stir(Path(os.environ["STIR_DIR"]).absolute(), Path(folder)))


def pack_cylinder(stir: Stir, pack: Path, tof: bool) -> Figures:
    """The cylinder of activity 1 that `recon_test_pack` simulates, in a Discovery STE, or with TOF in a Discovery 690.

    The pack's own tests ask for the mean of a region just inside it, within 1%.
    """
    shutil.copytree(pack, stir.folder, dirs_exist_ok=True)
    for script in stir.folder.glob("*.sh"):
        script.chmod(0o755)
    stir.run("sh", "simulate_data_for_tests.sh", *["--TOF"] * tof, view_mash=8)
    keys = {"normalization": "my_acfs.hs", "normalization_inverted": True, "additive": "my_additive_sinogram.hs"}
    # STIR's line integrals are in voxels, which there are 3 mm wide.
    scan = stir.scan("my_prompts.hs", calibration=1 / 3, image={"shape": [57, 57], "voxel_mm": [6, 6]}, **keys)
    result = reconstruct(scan, "hyper_dpr", **_PLAIN | {"iterations": 4, "subsets": 7})
    z, y, x = np.indices(result.image.shape) * np.reshape(scan.grid.voxel_mm[::-1], (3, 1, 1, 1))
    region = (np.hypot(x - x.mean() - 20, y - y.mean() - 10) < 90) & (abs(z - 70) < 50)
    return {"mean": float(result.image.numpy()[region].mean()), "passes": result.fidelity["verdict"] == "pass"}


def pack_list_mode(stir: Stir, pack: Path) -> Figures:
    """The pack's measured mMR events, as STIR sums them into span 11."""
    for name in ("PET_ACQ_small.l.hdr.STIR", "small_listmode_file.l"):
        shutil.copy(pack / name, stir.folder)
    shutil.copy(pack / "PET_ACQ_small.l.hdr.STIR", stir.folder / "events.l.hdr")
    stir.job("mmr")
    (stir.folder / "listing.par").write_text(_LISTING)
    stir.run("lm_to_projdata", "listing.par")
    header, ours = Interfile(stir.folder / "listed_f1g1d0b0.hs"), stir.scan("events.l.hdr")
    planes = planes_of(ours.geometry.segments, ours.geometry.segment_rows)
    rows = [*map(stir_planes(header).index, planes)]
    differing = np.count_nonzero(read_stir_array(header)[0][:, rows] != ours.counts.numpy())
    return {"prompts": ours.prompts, "bins_that_differ": int(differing)}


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
    studies: dict[str, Callable[[Stir], Figures]] = {"phantom": phantom, "vision": vision_rod}
    studies["tof"] = partial(phantom, tof=True, priors=False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stir", type=Path, metavar="DIR", help="where it is installed")
    parser.add_argument("--only", nargs="*", choices=studies, default=list(studies))
    parser.add_argument("--norm", type=Path, help="an mMR's .n.hdr, such as examples/PET/mMR/norm.n.hdr of SIRF_data")
    parser.add_argument("--pack", type=Path, help="the folder recon_test_pack of STIR's source")
    options = parser.parse_args()
    tune_process()
    studies = {name: studies[name] for name in options.only}
    if options.norm is not None:
        studies["mMR"] = partial(mmr_norm, header=options.norm)
    if options.pack is not None:
        studies["pack"] = partial(pack_cylinder, pack=options.pack, tof=False)
        studies["pack, TOF"] = partial(pack_cylinder, pack=options.pack, tof=True)
        studies["pack, list mode"] = partial(pack_list_mode, pack=options.pack)
    for name, study in studies.items():
        with tempfile.TemporaryDirectory() as folder:
            figures = study(Stir(options.stir.absolute(), Path(folder)))
        pet_spheres.show_runs({f"{name}/{key}": value for key, value in figures.items()})


if __name__ == "__main__":
    main()
