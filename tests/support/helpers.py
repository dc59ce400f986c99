"""Small scans and independent references that the tests share."""

import csv
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import ismrmrd
import monai.bundle
import nibabel
import numpy as np
import pytest
import yaml

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask

ROOT = Path(__file__).resolve().parents[2]
ACS, PD_UNET, DEEP_IR, DIR_PCCT = (ROOT / "bundles" / name for name in ("acs", "pd_unet", "deep_ir", "dir_pcct"))
HYPER_DPR, DCNWPDC, DIP = (ROOT / "bundles" / name for name in ("hyper_dpr", "dcnwpdc", "dip_multitasking"))
DATA = Path(os.environ.get("HYBRID_RECON_DATA", ROOT.parent / "shared" / "data"))

TWO_PROCESSES = ["-m", "torch.distributed.run", "--standalone", "--local_addr", "127.0.0.1", "--nproc_per_node", "2"]

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data is absent; set HYBRID_RECON_DATA")


def needs(command):
    return pytest.mark.skipif(shutil.which(command) is None, reason=f"{command} is not installed")


def fft(image, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def rss(kspace):
    """(..., coil, ky, kx) -> the plain image (..., y, x)."""
    return np.linalg.norm(ifft(np.asarray(kspace, np.complex128)), axis=-3)


def error(image, reference):
    image, reference = np.asarray(image), np.asarray(reference)
    assert image.shape == reference.shape
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


@cache
def _scan(shape, coils, seed, snr, fold):
    rng = np.random.default_rng(seed)
    image = head_phantom((2 * shape[0], 2 * shape[1]), rng)
    return simulate_kspace(image, rng, coils=coils, snr=snr, matrix=shape, fold=fold)


def full_kspace(shape=(64, 56), coils=6, seed=0, snr=200, fold=0.0):
    """(coil, ky, kx) of an asymmetric head."""
    return _scan(shape, coils, seed, snr, fold).measured.numpy().copy()


def volume_kspace(shape=(24, 40, 36), coils=6):
    """(kz, coil, ky, kx) of a head whose brightness and coil phases change along z, and its image (z, y, x)."""
    z = np.linspace(-1, 1, shape[0])[:, None, None, None]
    profile = np.clip(1.2 - 2 * z**2, 0, 1) * (1 + 0.3 * z) * np.exp(0.8j * z * np.arange(coils)[:, None, None])
    images = ifft(full_kspace(shape[1:], coils)) * profile
    return fft(images, (0, 2, 3)).astype(np.complex64), np.linalg.norm(images, axis=1)


def line_mask(shape=(64, 56), acceleration=2, centre=14, pattern="uniform_1d", **options):
    return sampling_mask(shape, pattern, acceleration, np.random.default_rng(0), centre=centre, **options).numpy()


def describe(folder, kspace, axes=("coil", "ky", "kx"), name="scan", **keys):
    """Writes an array and its description. Keys that are arrays go to files of their own."""
    content = {"format": 1, "kind": "mri", "axes": list(axes)}
    for key, value in {"data": kspace, **keys}.items():
        if isinstance(value, np.ndarray):
            np.save(folder / f"{name}-{key}.npy", value)
            value = f"{name}-{key}.npy"
        content[key] = value
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(content))
    return path


def mrd_header(matrix=(56, 64, 1), fov=None, image=None, image_fov=None, centre=None, trajectory="cartesian", extra=""):
    def space(name, size, mm):
        mm = mm or (2 * size[0], 2 * size[1], 5 * size[2])
        size, mm = ("".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=True)) for values in (size, mm))
        return f"<{name}><matrixSize>{size}</matrixSize><fieldOfView_mm>{mm}</fieldOfView_mm></{name}>"

    limits = f"<minimum>0</minimum><maximum>{matrix[1] - 1}</maximum><center>{centre or matrix[1] // 2}</center>"
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        f"{space('encodedSpace', matrix, fov)}{space('reconSpace', image or matrix, image_fov)}"
        f"<encodingLimits><kspace_encoding_step_1>{limits}</kspace_encoding_step_1></encodingLimits>"
        f"<trajectory>{trajectory}</trajectory>{extra}</encoding></ismrmrdHeader>"
    )


def write_mrd(folder, xml, *groups):
    with ismrmrd.Dataset(folder / "scan.h5", create_if_needed=True) as dataset:
        dataset.write_xml_header(xml)
        for acquisition in (acquisition for group in groups for acquisition in group):
            dataset.append_acquisition(acquisition)
    return folder / "scan.h5"


def read_nifti(path):
    """The voxels as ([frame,] z, y, x)."""
    return np.asarray(nibabel.load(path).dataobj).T


def run_bundle(config, *arguments, cwd=None, launcher=(), bundle=ACS):
    """`python -m monai.bundle run`, in a process of its own."""
    command = [sys.executable, *launcher, "-m", "monai.bundle", "run", "--config_file", bundle / "configs" / config]
    return subprocess.run([str(word) for word in (*command, *arguments)], capture_output=True, text=True, cwd=cwd)


def run_config(bundle, config, **overrides):
    """The same, in this process."""
    monai.bundle.run(config_file=str(bundle / "configs" / config), **overrides)


def read_scores(folder, name="metrics.csv"):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))
