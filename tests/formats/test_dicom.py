"""DICOM output, as an independent validator and ITK see it."""

import subprocess

import ismrmrd
import itk
import numpy as np
import pydicom
import pytest
import torch
from scipy.spatial.transform import Rotation

from helpers import describe, full_kspace, mrd_header, needs, write_mrd
from hybrid_recon import Reconstruction
from hybrid_recon.app.cli import main
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.formats.dicom import dicom_files

TURN = Rotation.from_rotvec([20, -35, 10], degrees=True).as_matrix()
OBLIQUE = ImageGrid.placed((9, 7, 4), TURN * [0.7, 1.9, 3], np.zeros(3), np.array([-11, 230, 5.5]))
FLIPPED = ImageGrid.centred((9, 7, 4), (4, 4, -2))
CASES = {
    "HU": ("ct", "HU", OBLIQUE, 3000, -1000),
    "micro CT": ("ct", "1/mm", ImageGrid.centred((9, 7, 4), (0.005,) * 3), 0.04, -0.001),
    "tiny MR": ("mri", "", OBLIQUE, 1e-6, 0),
    "dynamic MR": ("mri_dynamic", "", OBLIQUE, 1e7, 0),
    "PET": ("pet", "Bq/mL", FLIPPED, 4e5, 0),
    "PET, uncalibrated": ("pet", "", FLIPPED, 0.01, 0),
}


def write(folder, kind, units, grid, span, low):
    frames, seconds = ((2,), 2.5) if kind == "mri_dynamic" else ((), None)
    image = low + span * torch.rand(*frames, 4, 7, 9, generator=torch.Generator().manual_seed(0))
    record = {"scan": {"kind": kind, "duration_s": 90}, "settings": {"method": "method"}, "bundle": "bundle"}
    for name, content in dicom_files(
        Reconstruction(image, grid, image, image, units=units, frame_seconds=seconds), record, {}
    ):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return (folder / "frame_001", image[1]) if frames else (folder, image)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_itk_reads_the_same_values_at_the_same_places(tmp_path, case):
    folder, image = write(tmp_path, *case)
    names = itk.GDCMSeriesFileNames.New(Directory=str(folder))
    (series,) = names.GetSeriesUIDs()
    read, grid, span = itk.imread(list(names.GetFileNames(series)), itk.F), case[2], case[3]
    for z, y, x in np.ndindex(image.shape):
        index = np.array(read.TransformPhysicalPointToContinuousIndex((grid.affine @ [x, y, z, 1])[:3].tolist()))
        assert abs(index - index.round()).max() < 1e-3
        assert read.GetPixel(index.round().astype(int).tolist()) == pytest.approx(
            float(image[z, y, x]), abs=span / 60000
        )
    files = [pydicom.dcmread(file) for file in tmp_path.rglob("*.dcm")]
    assert len({file.SOPInstanceUID for file in files}) == len(files)
    assert len({file.StudyInstanceUID for file in files}) == 1
    assert files[0].ImageType[0] == "DERIVED"
    assert "NOT FOR DIAGNOSIS" in files[0].SeriesDescription


@needs("dciodvfy")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_dciodvfy_finds_no_error(tmp_path, case):
    report = subprocess.run(["dciodvfy", write(tmp_path, *case)[0] / "0001.dcm"], capture_output=True, text=True).stderr
    assert {"ct": "CTImage", "pet": "PETImage"}.get(case[0], "MRImage") in report
    assert [line for line in report.splitlines() if "Error" in line] == []


@pytest.mark.slow
def test_the_patient_comes_from_the_raw_file_or_a_reference(tmp_path):
    kspace, acquisitions = full_kspace((32, 24), 2), []
    for line in range(32):
        acquisitions.append(ismrmrd.Acquisition.from_array(kspace[:, line]))
        acquisitions[-1].idx.kspace_encode_step_1 = line
    who = (
        "<subjectInformation><patientName>Phantom^Köln</patientName><patientID>P7</patientID><patientGender>x"
        "</patientGender><patientBirthdate>2001-02-03</patientBirthdate></subjectInformation>"
        "<studyInformation><studyInstanceUID>1.2.3.4</studyInstanceUID></studyInformation><encoding>"
    )
    raw = write_mrd(tmp_path, mrd_header((24, 32, 1)).replace("<encoding>", who).encode(), acquisitions)
    common = ["--output_dir", str(tmp_path / "out"), "--method", "zero_filled", "--output_format"]
    main(["run", "acs", str(raw), *common, "dicom"])
    reference = tmp_path / "out" / "scan" / "dicom"
    bare = str(describe(tmp_path, kspace, name="bare"))
    main(["run", "acs", bare, *common, "dicom", "--reference_dicom", str(reference)])
    files = [pydicom.dcmread(tmp_path / "out" / name / "dicom" / "0000.dcm") for name in ("scan", "bare")]
    for file in files:
        found = file.PatientName, file.PatientID, file.PatientBirthDate, file.PatientSex, file.StudyInstanceUID
        assert found == ("Phantom^Köln", "P7", "20010203", "", "1.2.3.4")
    assert files[0].SeriesInstanceUID != files[1].SeriesInstanceUID
    assert "P7" not in (tmp_path / "out" / "scan" / "report.json").read_text()

    main(["run", "acs", bare, *common, "nifti"])
    assert not (tmp_path / "out" / "bare" / "dicom").exists()
    with pytest.raises(SystemExit, match="is not a DICOM file"):
        main(["run", "acs", bare, *common, "dicom", "--reference_dicom", bare])
