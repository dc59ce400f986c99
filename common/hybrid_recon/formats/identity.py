"""Whose scan it is: the patient and the study, under DICOM's keywords."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
import pydicom
from pydicom import config, datadict, valuerep

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.description import parse_description
from hybrid_recon.formats.files import DESCRIPTION_SUFFIXES, reading, suffix_of
from hybrid_recon.formats.hdf5 import open_hdf5
from hybrid_recon.formats.images import is_dicom
from hybrid_recon.formats.interfile import Interfile, is_interfile
from hybrid_recon.formats.markup import parse_xml

# Each keyword, with its element in an ISMRMRD header and its key in an Interfile one.
_FIELDS = {
    "PatientName": ("patientName", "patient name"),
    "PatientID": ("patientID", "patient ID"),
    "PatientBirthDate": ("patientBirthdate", "patient dob"),
    "PatientSex": ("patientGender", "patient sex"),
    "PatientWeight": ("patientWeight_kg", "patient weight (kg)"),
    "PatientPosition": ("patientPosition", "patient orientation"),
    "StudyInstanceUID": ("studyInstanceUID", "study instance UID"),
    "StudyDate": ("studyDate", "study date (yyyy:mm:dd)"),
    "StudyTime": ("studyTime", "study time (hh:mm:ss GMT+00:00)"),
    "StudyID": ("studyID", "study ID"),
    "StudyDescription": ("studyDescription", "study description"),
    "AccessionNumber": ("accessionNumber", "accession number"),
    "ReferringPhysicianName": ("referringPhysicianName", "referring physician"),
    "FrameOfReferenceUID": ("frameOfReferenceUID", "frame of reference UID"),
}
_CHOICES = {"PatientSex": "[MFO]", "PatientPosition": "[HF]F(S|P|DR|DL)"}


def read_identity(path: Path) -> dict[str, str]:
    """From DICOM, ISMRMRD, fastMRI or Interfile, or the data that a description names. Other files give nothing."""
    with reading(path, "a header"):
        if suffix_of(path) in DESCRIPTION_SUFFIXES:
            content = parse_description(path)
            first = next(iter(content.get("beds") or ()), content)
            path = locate(str(first.get("data") if isinstance(first, dict) else first), path.parent)[0]
        if (file := next(filter(is_dicom, sorted(path.iterdir()) if path.is_dir() else [path]), None)) is not None:
            dataset = pydicom.dcmread(file, stop_before_pixels=True)
            return _valid({keyword: dataset.get(keyword) for keyword in _FIELDS})
        if is_interfile(path):
            header = Interfile(path)
            return _valid({keyword: header.text(key) for keyword, (_, key) in _FIELDS.items()})
        if path.is_file() and h5py.is_hdf5(path):
            with open_hdf5(path) as stored:
                names = [name for name in ("ismrmrd_header", *(f"{group}/xml" for group in stored)) if name in stored]
                root = parse_xml(np.ravel(stored[names[0]][()])[0], "XML header") if names else None
            if root is not None:
                return identity_in_mrd(root)
    return {}


def identity_in_mrd(header: Element) -> dict[str, str]:
    return _valid({keyword: header.findtext(f".//{{*}}{tag}") for keyword, (tag, _) in _FIELDS.items()})


def identity_among(facts: Mapping[str, object]) -> dict[str, str]:
    """Those of a scan's facts, under DICOM's keywords, that say whose it is."""
    return _valid({keyword: facts.get(keyword) for keyword in _FIELDS})


def read_reference(path: Path) -> dict[str, str]:
    """From a DICOM file or series of the same study. Its frame of reference is not the scan's."""
    with reading(path, "DICOM"):
        if not any(map(is_dicom, path.iterdir() if path.is_dir() else [path])):
            raise InputError("is not a DICOM file, or a folder of them")
    return {keyword: value for keyword, value in read_identity(path).items() if keyword != "FrameOfReferenceUID"}


def _valid(values: dict[str, object]) -> dict[str, str]:
    """In DICOM's own forms. What does not fit those is left out."""
    valid = {}
    for keyword, value in values.items():
        kind, text = datadict.dictionary_VR(keyword), re.sub(r"[\\\x00-\x1f]", " ", str(value or "")).strip()
        text = re.sub("[-:]", "", text) if kind in ("DA", "TM") else text.upper() if kind == "CS" else text
        with suppress(ValueError):
            valuerep.validate_value(kind, text, config.RAISE)
            if re.fullmatch(_CHOICES.get(keyword, ".+"), text):
                valid[keyword] = text
    return valid
