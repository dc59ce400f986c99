"""The tracer, times and calibration of a scan: the description's keys over what its file says."""

import math
from dataclasses import replace

from hybrid_recon.errors import InputError
from hybrid_recon.pet.calibration.decay import FLUORINE_18, NUCLIDES, Tracer, find_nuclide
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import InterfileDescription

_MOST_HALF_LIVES = 30  # between time zero and the scan, past which a time or a unit is wrong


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
    tracer = replace(own, name=name, half_life_s=half_life, injected_bq=dose, uptake_s=uptake, weight_kg=weight)
    return replace(
        tracer,
        compound=keys.tracer or own.compound,
        height_m=keys.height_cm / 100 if keys.height_cm else own.height_m,
        # Headers round the share, and STIR writes 1 for one that it does not know.
        stated_positrons=keys.positron_fraction or (None if tracer.nuclide else own.stated_positrons),
    )


def described_times(raw: PetCounts, keys: InterfileDescription, tracer: Tracer) -> tuple[float, float | None]:
    """The scan's start and duration in seconds. The keys describe a list of events, and never cut it."""
    start, duration = raw.start_s if keys.start_s is None else keys.start_s, keys.duration_s or raw.duration_s
    if raw.read_spans and duration and raw.duration_s and not math.isclose(duration, raw.duration_s, rel_tol=0.02):
        problem = f"`duration_s` is {duration:g}, and the events last {raw.duration_s:g} s"
        if duration < raw.duration_s:
            raise InputError(
                f"{problem}; for a part of them give `window_s: [{start:g}, {start + duration:g}]` in place of "
                "`start_s` and `duration_s`, and any `calibration` for the whole file"
            )
        raw.warnings.append(f"{problem}. If the file is cut short, a `calibration` for the whole scan reads too low.")
    if not abs(math.log2(tracer.surviving(start, duration) or 1e-300)) < _MOST_HALF_LIVES:
        raise InputError(
            f"starts at {start:g} s with a half-life of {tracer.half_life_s:g} s; check both, and the duration"
        )
    return start, duration


def described_calibration(
    raw: PetCounts, keys: InterfileDescription, tracer: Tracer, duration_s: float | None
) -> float | None:
    """Counts over the whole scan for each Bq/mL of this tracer and each mm, if nothing decayed."""
    if keys.calibration is None:
        return _of_file(raw, tracer, raw.duration_s if raw.read_spans else duration_s)
    if keys.calibration_nuclide is None:
        if tracer.positrons and not math.isclose(tracer.positrons, FLUORINE_18.positrons, rel_tol=0.05):
            raw.warnings.append(
                f"Only {100 * tracer.positrons:.3g}% of this nuclide's decays give a positron, and `calibration` is "
                "taken to allow for that. If it was measured with another nuclide, name that in `calibration_nuclide`."
            )
        return keys.calibration
    if (standard := find_nuclide(keys.calibration_nuclide)) is None:
        raise InputError(f"calibration_nuclide must be one of {', '.join(map(str, NUCLIDES))}")
    if tracer.positrons is None:
        raise InputError("has a `calibration_nuclide`, which needs the scan's own `nuclide` or `positron_fraction`")
    return keys.calibration * tracer.positrons / standard.positrons


def _of_file(raw: PetCounts, tracer: Tracer, duration_s: float | None) -> float | None:
    if raw.sensitivity is None:
        return None
    if duration_s is None:
        raw.warnings.append("The file's calibration needs `duration_s`, so the image is not in Bq/mL.")
        return None
    if tracer.positrons is None:
        raw.warnings.append("Every decay is taken to give a positron; `nuclide` or `positron_fraction` corrects that.")
    return raw.sensitivity * duration_s * (tracer.positrons or 1)
