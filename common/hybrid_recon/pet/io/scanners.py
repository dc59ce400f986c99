"""The scanners that STIR 6 knows by name, with the figures of its `Scanner.cxx`."""

import re
from typing import NamedTuple


class NamedScanner(NamedTuple):
    """Lengths are in mm, and 0 is unknown.

    Attributes:
        names: parted by commas.
        radius, depth: to the crystals' faces, and from there to where photons are absorbed.
        column: the width of an arc-corrected bin.
        block: crystals along the axis and across it, with any that stand for a gap.
        tof: the most bins, their width in ps, and the resolution in ps.
        tilt: of the first view in degrees, for Siemens' list mode. A STIR header gives its own.
    """

    names: str
    rings: int
    crystals: int
    radius: float
    depth: float
    ring: float
    column: float
    block: tuple[int, int] = (0, 0)
    energy_resolution: float = 0.0
    tof: tuple[int, float, float] = (0, 0.0, 0.0)
    tilt: float = 0.0

    def __str__(self) -> str:
        return self.names.partition(",")[0]


# STIR counts 264 TOF bins on a Vision, which its files always sum by 8.
_VISION = 0, (33, 143.231, 214), 1.85638
_MI = 544, 371.1, 9.4, 5.52296, 2.206, (9, 4), 0.0944, (377, 13, 375.4)
_SIGNA = 448, 311.8, 8.5, 5.56, 2.01565, (9, 4), 0.105, (351, 13.02, 390)
_ROWS = (
    ("ECAT 931", 8, 512, 510, 7, 13.5, 3.129, (4, 8), 0.37),
    ("ECAT 951", 16, 512, 510, 7, 6.75, 3.12932, (8, 8)),
    ("ECAT 953", 16, 384, 382.5, 7, 6.75, 3.12932, (8, 8)),
    ("ECAT 921, ECAT EXACT, EXACT", 24, 384, 412.5, 7, 6.75, 3.375, (8, 8)),
    ("ECAT 925, ECAT ART", 24, 384, 412.5, 7, 6.75, 3.375, (8, 8)),
    ("ECAT 961, ECAT HR", 24, 784, 412, 7, 6.25, 1.65, (8, 7)),
    ("ECAT 962, ECAT HR+", 32, 576, 412, 7, 4.85, 2.25, (8, 8)),
    ("ECAT 966, ECAT EXACT 3D, EXACT 3D, ECAT HR++", 48, 576, 412, 7, 4.85, 2.25, (8, 8)),
    ("ECAT 1080, Biograph 16, 1080", 41, 672, 412, 7, 4, 2, (14, 14)),
    ("Siemens mMR, mMR, 2008", 64, 504, 328, 7, 4.0625, 2.08626, (8, 9), 0.145),
    ("Siemens mCT, mCT, 2011, 1104, 1094", 55, 672, 421, 7, 4.054, 2.005, (14, 14), 0, (13, 312, 555)),
    ("Siemens Vision 600, Vision 600, Siemens Vision, Vision, 1208", 80, 798, 410, 7, 3.29114, 1.6, (10, 21), *_VISION),
    ("Siemens Quadra, Quadra, 1232", 323, 798, 410, 7, 3.29114, 1.6, (81, 21), *_VISION),
    ("HRRT", 104, 576, 234.765, 7, 2.4375, 1.21875),
    ("PRT-1, RPT", 16, 384, 373, 7, 6.75, 3.1088, (8, 8)),
    ("GE Advance, Advance", 18, 672, 463.475, 8.4, 8.5, 1.970177, (6, 6)),
    ("GE Discovery LS, Discovery LS", 18, 672, 463.475, 8.4, 8.5, 1.970177, (6, 6)),
    ("GE Discovery ST, Discovery ST", 24, 420, 443.1, 8.4, 6.54, 3.195, (6, 6)),
    ("GE Discovery STE, Discovery STE", 24, 560, 443.1, 8.4, 6.54, 2.397, (6, 8), 0.22),
    ("GE Discovery RX, Discovery RX", 24, 630, 443.1, 9.4, 6.54, 2.13, (6, 9)),
    ("GE Discovery 600, Discovery 600", 24, 512, 404.95, 8.4, 6.54, 2.3974, (6, 8)),
    ("GE Discovery 690, Discovery 690", 24, 576, 405.1, 9.4, 6.54, 2.1306, (6, 9), 0, (55, 89, 550)),
    ("GE Discovery 710, Discovery 710", 24, 576, 405.1, 9.4, 6.54, 2.1306, (6, 9), 0, (55, 89, 550)),
    ("GE Discovery MI 3 rings, Discovery MI3, Discovery MI", 27, *_MI),
    ("GE Discovery MI 4 rings, Discovery MI4, Discovery MI", 36, *_MI),
    ("GE Discovery MI 5 rings, Discovery MI5, Discovery MI", 45, *_MI),
    ("GE Discovery MI 6 rings, Discovery MI6, Discovery MI", 54, *_MI),
    ("GE Signa PET/MR, PET/MR Signa, Signa PET/MR", 45, *_SIGNA),
    ("Philips Allegro, Allegro", 29, 644, 430.05, 12, 6.3, 4.3, (29, 23)),
    ("Philips GeminiTF, GeminiTF", 44, 644, 450.17, 8, 4, 4),
    ("Positron HZL/R", 32, 384, 780, 7, 5.1875, 2),
    ("RATPET", 8, 112, 57.5, 7, 6.25, 1.65, (8, 7)),
    ("PANDA", 1, 2048, 37.75, 10, 3, 0.1),
    ("nanoPET", 81, 468, 174, 5, 1.17, 1.17),
    ("HYPERimage", 22, 490, 103.97, 3, 1.4, 1.4),
    ("SAFIRDualRingPrototype", 16, 180, 64.05, 5, 2.2, 1.1, (8, 15)),
    ("UPENN_5rings", 280, 594, 382, 7, 3.9655, 2, (8, 8), 0.109, (512, 19.53125, 272.55)),
    ("UPENN_6rings", 336, 594, 382, 7, 3.9655, 2.02035, (8, 33), 0.109, (512, 19.53125, 272.55)),
    ("UPENN_5rings_no_gaps", 200, 576, 382, 7, 3.9655, 2.08349, (8, 8), 0.109, (512, 19.53125, 272.55)),
    ("UPENN_6rings_no_gaps", 240, 576, 382, 7, 3.9655, 2.08, (8, 8), 0.109, (512, 19.53125, 272.55)),
)
SCANNERS = [NamedScanner(*row) for row in _ROWS]
UNKNOWN = NamedScanner("", 0, 0, 0, 0, 0, 0)
# What STIR takes a scanner with no known name for, by its crystals in a ring; of several, by its rings.
_GUESSES = {
    384: "ECAT 953",
    512: "ECAT 951",
    672: "Advance",
    (576, 104): "HRRT",
    (576, 48): "ECAT 966",
    (576, 32): "ECAT 962",
}


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def find_scanner(name: str, rings: int = 0) -> NamedScanner:
    """Of several with that name, the one with so many rings. `UNKNOWN` if there is none."""
    named = [scanner for scanner in SCANNERS if _plain(name) in _plain(scanner.names).split(",")]
    return min(named, key=lambda scanner: scanner.rings != rings, default=UNKNOWN)


def guess_scanner(crystals: int, rings: int) -> NamedScanner:
    return find_scanner(_GUESSES.get(crystals) or _GUESSES.get((crystals, rings), ""))
