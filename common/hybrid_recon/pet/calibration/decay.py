"""The tracer, and its decay."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Nuclide:
    """`positrons` is the share of its decays that give one, and `code` its concept in SNOMED CT, as DICOM names it."""

    symbol: str
    element: str
    mass: int
    half_life_s: float
    positrons: float
    code: str = ""

    def __str__(self) -> str:
        return f"{self.symbol}-{self.mass}"


NUCLIDES = (
    Nuclide("F", "Fluorine", 18, 6586.2, 0.9686, "77004003"),
    Nuclide("C", "Carbon", 11, 1221.8, 0.9975, "40565003"),
    Nuclide("N", "Nitrogen", 13, 597.9, 0.9982, "21576001"),
    Nuclide("O", "Oxygen", 15, 122.24, 0.9989, "129504001"),
    Nuclide("Na", "Sodium", 22, 8.2108e7, 0.9036, "71633006"),
    Nuclide("Sc", "Scandium", 44, 14_292, 0.9427),
    Nuclide("Cu", "Copper", 62, 580.4, 0.978, "422934004"),
    Nuclide("Cu", "Copper", 64, 45_723, 0.1752, "3932008"),
    Nuclide("Ga", "Gallium", 68, 4062.6, 0.8891, "35337001"),
    Nuclide("Ge", "Germanium", 68, 2.341e7, 0.8891, "53315004"),
    Nuclide("Rb", "Rubidium", 82, 75.45, 0.9543, "79197006"),
    Nuclide("Y", "Yttrium", 90, 230_580, 3.19e-5, "14691008"),
    Nuclide("Zr", "Zirconium", 89, 282_280, 0.2274, "63360001"),
    Nuclide("I", "Iodine", 124, 360_810, 0.227, "40937006"),
)
FLUORINE_18 = NUCLIDES[0]


def find_nuclide(name: str) -> Nuclide | None:
    """From any usual spelling: `F-18`, `18F`, `^18^Fluorine` or `fluorine 18`."""
    spelt = re.sub(r"[^a-z]", "", name.lower()), re.sub(r"\D", "", name)
    fits = (
        each for each in NUCLIDES for word in (each.symbol, each.element) if (word.lower(), str(each.mass)) == spelt
    )
    return next(fits, None)


@dataclass(frozen=True)
class Tracer:
    """What is known of it. Time zero is the start of the study, to which images are corrected.

    Attributes:
        name: of the nuclide, as the file spells it.
        injected_bq, uptake_s: the dose when it was given, and how long before time zero that was.
        clock: the date and time at time zero.
        compound: what the nuclide labels, such as FDG.
        stated_positrons: the share of its decays that give a positron, if that is not to come from the table.
    """

    name: str = ""
    half_life_s: float | None = None
    injected_bq: float | None = None
    uptake_s: float | None = None
    weight_kg: float | None = None
    clock: datetime | None = None
    compound: str = ""
    height_m: float | None = None
    stated_positrons: float | None = None

    @property
    def nuclide(self) -> Nuclide | None:
        """By its name, or else by its half-life."""
        close = (each for each in NUCLIDES if math.isclose(each.half_life_s, self.half_life_s or 0, rel_tol=0.01))
        return find_nuclide(self.name) or next(close, None)

    @property
    def positrons(self) -> float | None:
        """The share of its decays that give one."""
        return self.stated_positrons or (self.nuclide.positrons if self.nuclide else None)

    @property
    def remaining_bq(self) -> float | None:
        """Of the dose, at time zero."""
        if not (self.injected_bq and self.half_life_s):
            return None
        return self.injected_bq * self.surviving(self.uptake_s or 0, 0) or None

    def surviving(self, start_s: float, duration_s: float | None) -> float:
        """The mean activity over that time, as a share of the activity at time zero. 1 without a half-life."""
        if self.half_life_s is None:
            return 1.0
        rate = math.log(2) / self.half_life_s
        length = rate * (duration_s or 0)
        return math.exp(min(-rate * start_s, 700)) * (-math.expm1(-length) / length if length else 1)

    def undecayed_s(self, spans: Iterable[Sequence[float]]) -> float:
        """How long the activity of time zero would take for as many decays as fall between these starts and stops."""
        return float(sum((stop - start) * self.surviving(start, stop - start) for start, stop in spans))
