"""The tracer of a scan: the description's keys over what its file says."""

import math
from dataclasses import replace

from hybrid_recon.errors import InputError
from hybrid_recon.pet.calibration.decay import FLUORINE_18, NUCLIDES, Tracer, find_nuclide
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription


def described_tracer(raw: PetCounts, keys: InterfileDescription) -> Tracer:
    """A dose with no nuclide is one of fluorine-18. With neither, nothing decays."""
    own = raw.tracer
    name, nuclide = keys.nuclide or own.name, find_nuclide(keys.nuclide or own.name)
    of_file = own.half_life_s or ((named := find_nuclide(own.name)) and named.half_life_s) or None
    of_name = None if nuclide is None else nuclide.half_life_s
    half_life = keys.half_life_s if keys.given("half_life_s") else of_name if keys.nuclide else of_file
    dose = own.injected_bq if keys.injected_mbq is None else 1e6 * keys.injected_mbq
    if half_life is None and name:
        problem = f"the half-life of the nuclide '{name[:40]}' is not known"
        if keys.nuclide or keys.calibration:
            raise InputError(f"{problem}; give `half_life_s`, or a `nuclide` of {', '.join(map(str, NUCLIDES))}")
        raw.warnings.append(f"There is no decay correction, since {problem}; give `half_life_s`.")
    elif half_life is None and dose:
        name, half_life = f"{FLUORINE_18} (assumed)", FLUORINE_18.half_life_s
    for other, whose in ((of_file, "the file's"), (of_name, f"that of {nuclide}")):
        if half_life and other and not math.isclose(half_life, other, rel_tol=0.02):
            raw.warnings.append(f"The half-life is taken to be {half_life:g} s, though {whose} is {other:g} s.")
            name = name if of_name and math.isclose(half_life, of_name, rel_tol=0.02) else ""
            break
    uptake = 60 * keys.uptake_min if keys.given("uptake_min") else own.uptake_s
    weight = keys.weight_kg or own.weight_kg
    return replace(own, name=name, half_life_s=half_life, injected_bq=dose, uptake_s=uptake, weight_kg=weight)
