"""Raw MRI that no reader takes, told by its name so that the message can say what to do."""

import re
from pathlib import Path

_ADVICE = {
    r"P\d{5}.*\.7|ScanArchive.*\.h5": "is GE raw data; convert it to ISMRMRD with ge_to_ismrmrd, and give that",
    r".*\.(lab|sin)": "is Philips raw data; convert it to ISMRMRD with philips_to_ismrmrd, and give that",
    r".*\.rda": "is Siemens spectroscopy, not an imaging scan",
    r".*\.seq": "is a Pulseq sequence; give the twix file that the scanner wrote when it ran it",
    r"meas.*\.dat": "is named as a Siemens twix file, but does not start as one; copy it from the scanner again",
    r"2dseq": "is an image that ParaVision made; give the experiment's folder, which holds acqp and the raw data",
}


def advice_for(path: Path) -> str | None:
    if path.is_dir():
        return "is a Bruker study; give one of its numbered folders" if (path / "subject").is_file() else None
    name = f"{path.stem}.lab" if path.suffix == ".raw" and path.with_suffix(".lab").exists() else path.name
    return next((advice for names, advice in _ADVICE.items() if re.fullmatch(names, name, re.IGNORECASE)), None)
