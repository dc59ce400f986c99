"""Writes the made-up data that the tutorials run on: `meas.h5`, `tomo/`, `pet/` and `images/`."""

import argparse
from pathlib import Path

import ismrmrd
import numpy as np
import tifffile
import torch

from hybrid_recon import load_scan
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.ct.simulate.anatomy import random_phantom
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.errors import InputError, exit_on_error
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.pet import attenuation_factors, attenuation_from_ct, coarsened, expected_scan, nema_phantom
from hybrid_recon.pet.scan import PetScan

_SIDE, _CALIBRATION = 160, 2.5e-4
_SPACE = f"""<matrixSize><x>{_SIDE}</x><y>{_SIDE}</y><z>1</z></matrixSize>
<fieldOfView_mm><x>240</x><y>240</y><z>4</z></fieldOfView_mm>"""
_HEADER = f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace>{_SPACE}</encodedSpace><reconSpace>{_SPACE}</reconSpace><encodingLimits><kspace_encoding_step_1>
<minimum>0</minimum><maximum>{_SIDE - 1}</maximum><center>{_SIDE // 2}</center>
</kspace_encoding_step_1></encodingLimits><trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"""
_INTERFILE = """!INTERFILE :=
name of data file := {}.s
imagedata byte order := LITTLEENDIAN
number format := float
number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [1] := tangential coordinate
matrix size [1] := 97
matrix axis label [2] := axial coordinate
matrix size [2] := {{15}}
matrix axis label [3] := view
matrix size [3] := 120
matrix axis label [4] := segment
matrix size [4] := 1
minimum ring difference per segment := {{-1}}
maximum ring difference per segment := {{1}}
patient orientation := head_in
patient rotation := supine
applied corrections := {{arc correction}}
number of rings := 8
distance between rings (cm) := 0.6
inner ring diameter (cm) := 80
default bin size (cm) := 0.35
"""


def write_kspace(path: Path, rng: np.random.Generator) -> None:
    """ISMRMRD of one slice with 8 coils at 4×, after a noise scan."""
    full = simulate_kspace(head_phantom((_SIDE, _SIDE), rng), rng, coils=8, snr=40)
    with ismrmrd.Dataset(path, create_if_needed=True) as dataset:
        dataset.write_xml_header(_HEADER)
        noise = ismrmrd.Acquisition.from_array(np.asarray(full.noise))
        noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        dataset.append_acquisition(noise)
        for line in np.flatnonzero(sampling_mask((_SIDE, _SIDE), "random_1d", 4, rng, centre=16)[:, 0]):
            readout = ismrmrd.Acquisition.from_array(full.measured[:, line].numpy(), center_sample=_SIDE // 2)
            readout.idx.kspace_encode_step_1 = line
            dataset.append_acquisition(readout)


def write_projections(folder: Path, rng: np.random.Generator) -> None:
    """Noisy parallel projections with flats and darks. The axis is off centre, and the pixels differ in gain."""
    geometry = XrayGeometry(
        beam="parallel",
        angles_deg=np.arange(180.0),
        image_shape=(_SIDE, _SIDE, 4),
        voxel_mm=(0.05, 0.05, 0.05),
        columns=_SIDE,
        column_mm=0.05,
        row_mm=0.05,
        column_offset_mm=0.17,
    )
    specimen = 0.12 * random_phantom(2 * _SIDE, rng).expand(4, -1, -1)
    flat = 900 * rng.uniform(0.8, 1.2, (4, _SIDE))
    beams = {"tomo": flat * torch.exp(-simulate_sinogram(specimen, geometry)).numpy(), "flat": [flat] * 20}
    folder.mkdir()
    for name, frames in (beams | {"dark": [0 * flat] * 5}).items():
        for number, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{number:04}.tif", (rng.poisson(frame) + 100).astype(np.uint16))


def write_sinograms(folder: Path, rng: np.random.Generator) -> None:
    """STIR's prompts, background and efficiencies for 40 s of a torso at 5.3 kBq/mL, with its CT."""

    def write(name: str, values: torch.Tensor) -> None:
        values.expand(120, 15, 97).numpy().astype("<f4").tofile(folder / f"{name}.s")
        (folder / f"{name}.hs").write_text(_INTERFILE.format(name))

    folder.mkdir()
    write("prompts", torch.ones(1))
    blank = load_scan(folder / "prompts.hs")
    assert isinstance(blank, PetScan)
    activity, hounsfield, _ = nema_phantom((30, 194, 194), (1.75, 1.75, 1.5))
    per_mm = coarsened(attenuation_from_ct(hounsfield), blank.geometry)
    scan = expected_scan(5300 * activity, per_mm, blank.geometry, rng, trues=4e6)
    gains = scan.efficiency / attenuation_factors(per_mm, blank.geometry)
    gains, scale = gains / gains.mean(), _CALIBRATION / gains.mean()
    write("prompts", torch.from_numpy(rng.poisson(scale * scan.counts)))
    write("background", scale * scan.background)
    write("norm", gains)
    write_nifti(folder / "ct.nii.gz", coarsened(hounsfield, blank.geometry).numpy(), blank.grid.affine)


def write_images(folder: Path, rng: np.random.Generator) -> None:
    """A few small heads in each split."""
    for split, count in {"train": 3, "val": 1, "test": 2}.items():
        (folder / split).mkdir(parents=True)
        for number in range(count):
            slices = np.stack([head_phantom((96, 96), rng).numpy() for _ in range(2)])
            write_nifti(folder / split / f"head{number}.nii.gz", slices, np.diag([2.0, 2, 4, 1]))


def write_samples(folder: Path) -> None:
    if folder.exists():
        raise InputError("is there already; choose a new folder", folder)
    folder.mkdir(parents=True)
    write_kspace(folder / "meas.h5", np.random.default_rng(0))
    write_projections(folder / "tomo", np.random.default_rng(3))
    write_sinograms(folder / "pet", np.random.default_rng(0))
    write_images(folder / "images", np.random.default_rng(0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one")
    with exit_on_error():
        write_samples(parser.parse_args().folder)
