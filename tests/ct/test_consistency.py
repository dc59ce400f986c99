"""A correction is applied where the data's consistency bears it out, and what is left gets its cause named."""

from dataclasses import replace

import numpy as np
import pytest

from ct_helpers import REAL
from hybrid_recon import InputError, SettingError, load_scan
from hybrid_recon.ct.calibration.consistency import Consistency
from scripts.corrections import flaws, harm, measured
from scripts.corrections.scans import (
    BODY,
    FAN,
    FULL_TURN,
    HALF_TURN,
    PHOTONS,
    RADIUS,
    applied,
    counted,
    disc,
    image_of,
    scanned,
    shadows,
)

needs_real = pytest.mark.skipif(not REAL.exists(), reason="needs the measured scans")
JITTER, TIME = np.random.default_rng(3).normal(size=180), np.linspace(-0.5, 0.5, 180)
OVAL = (3, 2, 52, 34, 1)


def section(scan, name):
    return next(each.figure() for each in scan.corrections if each.name == name)


@pytest.mark.parametrize("geometry", [HALF_TURN, FAN, FAN.subset(slice(110))], ids=["parallel", "fan", "short scan"])
def test_an_object_is_consistent_and_a_flaw_is_not(geometry):
    lines, consistency = shadows(geometry, BODY)[:, 0], Consistency(geometry)
    assert consistency.share(lines) < 0.002**2
    assert consistency.share(np.roll(lines, 1, 1)) > 0.008**2
    assert consistency.share(lines * (1 + 0.02 * JITTER[: len(lines), None])) > 0.008**2
    other = np.random.default_rng(0).normal(size=consistency.misfit(lines).shape)
    assert np.vdot(consistency.misfit(lines), other) == pytest.approx(np.vdot(lines, consistency.spread(other)))


@pytest.mark.parametrize(
    "name", ["layers just off the axis", "layers 6 pixels thick", "three thin tubes", "a medium off the axis"]
)
def test_an_object_that_looks_like_a_flaw_is_left_alone(name):
    geometry = replace(FAN, column_offset_mm=0.48)
    assert harm.change(geometry, shadows(geometry, harm.OBJECTS[name]), 7) == (0, [])


def test_a_medium_keeps_its_attenuation_while_the_beam_flickers():
    lines = shadows(HALF_TURN, [disc(200, 0.0015), disc(30, 0.005, 5, -3)])
    steady, flickering = (
        scanned(HALF_TURN, counted(lines + size * JITTER[:, None, None]), corrections={"truncation": 400})
        for size in (0, 0.03)
    )
    assert (applied(steady), applied(flickering)) == ({"truncation"}, {"flux", "truncation"})
    assert section(steady, "flux").title == "Not corrected: flux"
    assert "as a medium does" in section(steady, "flux").note
    assert "flux" not in steady.summary()["corrections"]
    for scan in (steady, flickering):
        assert image_of(scan)[abs(RADIUS - 50) < 8].mean() == pytest.approx(0.0015, rel=0.1)
    assert "flux" in applied(scanned(HALF_TURN, counted(lines), corrections={"flux": 8}))


def test_an_object_that_dims_whole_frames_is_no_lost_beam():
    geometry = replace(FAN, columns=80, column_offset_mm=38)
    counts = counted(shadows(geometry, [(5, 0, 90, 50, 0.02), disc(5, 0.1, 70, 10), disc(9, 0.02, 10, 10)]))
    assert applied(scanned(geometry, counts, {"column_offset_mm": 38})) == {"truncation"}


def test_a_dim_beam_is_still_normalised():
    lines = shadows(HALF_TURN, BODY)
    assert abs(scanned(HALF_TURN, counted(lines + 0.4)).data.numpy() - lines).mean() < 0.01


@pytest.mark.slow
def test_soft_stripes_go():
    assert flaws.stripes_left(HALF_TURN, 320, 0) < 0.5


def test_the_axis_of_a_dense_wedge_in_stray_light():
    wedge = [disc(12 - 2 * step, 0.09, 6, 8 * step - 20) for step in range(5)]
    lines = -np.log(0.1 + 0.9 * np.exp(-shadows(replace(HALF_TURN, column_offset_mm=-4.3), wedge)))
    scan = scanned(HALF_TURN, counted(lines), {"column_offset_mm": "auto"})
    assert scan.summary()["column_offset_mm"] == pytest.approx(-4.3, abs=0.15)


@pytest.mark.parametrize(("geometry", "shifts"), [(HALF_TURN, JITTER), (FAN, 4 * TIME)], ids=["jitter", "drift"])
@pytest.mark.slow
def test_each_view_is_moved_back(geometry, shifts):
    assert flaws.shift_error(geometry, shifts) < 0.1


def test_a_steady_drift_leaves_the_object_where_it_was_halfway():
    scan = scanned(FULL_TURN, counted(shadows(FULL_TURN, BODY, 4 * TIME)), {"column_offset_mm": 0})
    assert abs(scan.data.numpy() - shadows(FULL_TURN, BODY)).mean() < 0.005
    assert (scan.warnings, "inconsistency" in section(scan, "drift").note) == ([], True)


def test_frames_that_jitter_up_and_down():
    geometry = replace(HALF_TURN, angles_deg=np.arange(45) * 4.0)
    heights = np.arange(24)[:, None] - 0.7 * JITTER[:45, None, None]
    lines = shadows(geometry, BODY) * (1 + 0.4 * np.sin(heights * 0.7))
    assert np.std(flaws.found_shifts(scanned(geometry, counted(lines)), "rows") - 0.7 * JITTER[:45]) < 0.1


def test_shifts_that_are_given_or_forced():
    counts = counted(shadows(HALF_TURN, BODY, 2 * JITTER))
    scan = scanned(HALF_TURN, counts, shifts=2 * JITTER, corrections={"drift": "off"})
    assert abs(scan.data.numpy() - shadows(HALF_TURN, BODY)).mean() < 0.006
    slight = counted(shadows(HALF_TURN, BODY, 0.08 * JITTER))
    assert [applied(scanned(HALF_TURN, slight, corrections={"drift": key})) for key in ("auto", "always")] == [
        set(),
        {"drift"},
    ]
    for shifts, cause in ((JITTER[:9], "needs 180 real numbers"), (JITTER * np.nan, "within the detector")):
        with pytest.raises(InputError, match=cause):
            scanned(HALF_TURN, counts, shifts=shifts)


@pytest.mark.slow
def test_hardening_is_found_where_the_views_disagree():
    left, mended = (flaws.hardened("aluminum", OVAL, 0.2, corrections=key) for key in ({"hardening": "off"}, "auto"))
    assert abs(flaws.cupping(mended, OVAL)) < 0.02 < 0.15 < flaws.cupping(left, OVAL)
    assert "corrections.hardening" in left.warnings[0]
    twin = flaws.hardened("aluminum", OVAL, 0.2, seed=1, corrections="auto")
    noise = (mended.data - twin.data).diff(dim=0).square() / 4 / mended.noise[0].variance(mended.data)[1:]
    assert noise[..., 50:78].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_round_object_is_flattened_only_when_asked():
    rod = disc(50, 1)
    asked, default = (flaws.hardened("water", rod, 2, corrections={"hardening": key}) for key in ("uniform", "auto"))
    assert abs(flaws.cupping(asked, rod)) < 0.02 < 0.06 < flaws.cupping(default, rod)
    assert "to uniform" in default.warnings[0]


@pytest.mark.parametrize("material", ["auto", "Aluminium"])
@pytest.mark.slow
def test_a_spectrum_gives_a_metal_its_true_attenuation(material):
    scan = flaws.hardened("aluminum", OVAL, 0.2, spectra=flaws.SPECTRUM[None], corrections={"hardening": material})
    true = flaws.SPECTRUM @ flaws.per_mm("aluminum")
    assert image_of(scan)[flaws.depth_in(OVAL) < 0.3].mean() == pytest.approx(true, rel=0.01)
    assert scan.spectra is None  # Or a method would undo it again.


def test_a_material_needs_a_spectrum_and_a_known_name():
    with pytest.raises(InputError, match="needs `spectra`"):
        flaws.hardened("water", OVAL, 2, corrections={"hardening": "water"})
    with pytest.raises((InputError, SettingError), match="'Xx9' is not known"):
        flaws.hardened("water", OVAL, 2, spectra=flaws.SPECTRUM[None], corrections={"hardening": "Xx9"})


@pytest.mark.slow
def test_scatter_against_monte_carlo():
    def water(**keys):
        return flaws.water_in_scatter((70, 70), 150_000, **keys)

    ratio, before, _ = water(corrections="off")
    _, estimated, scan = water()
    assert before < -150
    assert max(abs(estimated), abs(water(scatter=True)[1]), abs(water(corrections={"scatter": ratio})[1])) < 40
    assert "an estimate" in scan.warnings[0]


@pytest.mark.slow
def test_a_brighter_beam_is_no_scatter():
    lines = shadows(flaws.PANEL, [(0, 0, 100, 70, 0.02)]) / flaws.PANEL.cone_cosines
    assert applied(scanned(flaws.PANEL, counted(lines - 0.03))) == {"flux"}


SUSPECTS = {
    "span 194°, not 179°": lambda: (shadows(replace(HALF_TURN, angles_deg=np.arange(180) * 1.084), BODY), {}),
    "span 35": lambda: (shadows(FULL_TURN, BODY), {}),
    "corrections.drift": lambda: (shadows(HALF_TURN, BODY, 4.0 * (abs(TIME) < 0.2)), {"drift": "off"}),
    "add -3 to": lambda: (shadows(HALF_TURN, BODY, 3.0), {"axis": "off"}),
    "saturated": lambda: (shadows(HALF_TURN, [(0, 0, 52, 24, 0.03)]).clip(0.5) - 0.5, {}),
    "may have changed": lambda: (
        shadows(HALF_TURN, BODY) + shadows(HALF_TURN, [disc(12, 0.06, -20, 5)]) * (TIME > 0)[:, None, None],
        {},
    ),
}


@pytest.mark.parametrize("cause", SUSPECTS)
def test_the_cause_of_a_misfit_is_named(cause):
    lines, keys = SUSPECTS[cause]()
    counts = counted(lines) if cause != "saturated" else np.where(lines > 0, counted(lines), PHOTONS)
    assert cause in " ".join(scanned(HALF_TURN, counts, corrections=keys).warnings)


def test_a_still_object_on_a_shifted_detector_is_no_pattern_of_the_beam():
    geometry = replace(HALF_TURN, angles_deg=np.arange(12) * 15.0, column_offset_mm=20)
    scan = scanned(geometry, counted(shadows(geometry, [disc(100, 0.01)])), {"column_offset_mm": 20})
    assert "flat" not in " ".join(scan.warnings)


@needs_real
@pytest.mark.slow
def test_measured_scans():
    assert measured.pin_axis(REAL, 67) == (pytest.approx(-6.56, abs=0.3), False)
    assert measured.pin_axis(REAL, 13)[1]
    before, after = (measured.dendrites(REAL, rings) for rings in (False, True))
    assert measured.ring_strength(after) < 0.5 * measured.ring_strength(before)
    assert "flux" not in applied(after)
    assert "Give a flat" in " ".join(load_scan(REAL / "chip.txrm").warnings)
    assert "far wider than these columns" in " ".join(load_scan(REAL / "k11" / "k11-18014.nxs").warnings)


@pytest.mark.slow
def test_a_curve_that_nobody_asked_for_says_what_it_costs_thin_parts_or_is_left_out(monkeypatch):
    def by_default(material, mm):
        scan = flaws.hardened(material, OVAL, mm, corrections="auto")
        return "hardening" in scan.summary().get("corrections", {}), " ".join(scan.warnings)

    applied, said = by_default("aluminum", 0.2)
    assert applied
    assert "Thin and faint parts now read up to" in said
    applied, said = by_default("titanium", 0.1)
    assert not applied
    assert "corrections.hardening" in said
    monkeypatch.setattr("hybrid_recon.ct.corrections.hardening._MOST_LOSS", 1)
    assert by_default("titanium", 0.1)[0]
