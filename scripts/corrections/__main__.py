"""Prints the figures of the CT corrections in docs/results.md."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.formats.dataset import dataset_files
from scripts.corrections import flaws, harm, measured
from scripts.corrections.scans import FAN, HALF_TURN, SCANNERS, disc

_SEED = 7  # The model of scatter was set on other bodies than these.


def no_harm(options: argparse.Namespace) -> None:
    results = list(harm.changes(dataset_files(options.data, "test", ["ct"]), _SEED))
    for name, change, warnings in results:
        if change > 0.001 or warnings:
            print(f"{name}: {change:.2%}", *warnings)
    shares = np.array([change for _, change, _ in results])
    print(f"{len(shares)} sound scans: {(shares == 0).sum()} unchanged, {(shares < 0.005).sum()} under 0.5%")


def stripes(_: argparse.Namespace) -> None:
    for columns in (128, 512):
        left = [flaws.stripes_left(each, columns, _SEED + draw) for each in (HALF_TURN, FAN) for draw in range(4)]
        print(f"stripes on {columns} columns: {np.mean(left):.0%} left ({min(left):.0%} to {max(left):.0%})")


def drift(_: argparse.Namespace) -> None:
    time, jitter = np.linspace(0, 1, 180), np.random.default_rng(_SEED).normal(size=180)
    for name, shifts in {
        "drift": 4 * time,
        "settling": 4 * np.exp(-4 * time),
        "a jump": 2.0 * (time > 0.7),
        "jitter": jitter,
    }.items():
        print(
            f"{name}:",
            *(f"{scanner} {flaws.shift_error(each, shifts, _SEED):.2f};" for scanner, each in SCANNERS.items()),
        )


def hardening(_: argparse.Namespace) -> None:
    for material, mm in (("water", 2.0), ("aluminum", 0.2)):
        settings: dict[str, dict[str, Any]] = {
            "off": {"corrections": "off"},
            "default": {},
            "uniform": {"corrections": {"hardening": "uniform"}},
            "named": {"spectra": flaws.SPECTRUM[None], "corrections": {"hardening": material}},
        }
        for name, shape in {"round": disc(48, 1), "oval": (-2, 3, 54, 38, 1)}.items():
            found = {
                key: flaws.cupping(flaws.hardened(material, shape, mm, _SEED, **keys), shape)
                for key, keys in settings.items()
            }
            print(f"cupping in {name} {material}:", *(f"{key} {share:.1%};" for key, share in found.items()))


def scatter(_: argparse.Namespace) -> None:
    for half_axes in ((55, 55), (65, 45), (80, 80), (95, 65), (115, 90)):
        ratio, before, _scan = flaws.water_in_scatter(half_axes, corrections="off")
        default, given = (flaws.water_in_scatter(half_axes, scatter=each)[1] for each in (None, True))
        print(
            f"water of {half_axes} mm, ratio {ratio:.2f}: off {before:.0f} HU, default {default:.0f}, given {given:.0f}"
        )


def agents(_: argparse.Namespace) -> None:
    for method in ("fdk", "dir_pcct"):
        found = flaws.agents_found({"Au": 10, "Ba": 10}, [24, 38, 50, 65, 82], method)
        print(f"10 mg/mL by {method}:", *(f"{name} {amount:.2f};" for name, amount in found.items()))


def real_scans(options: argparse.Namespace) -> None:
    if options.real is None:
        return
    before, after = (measured.ring_strength(measured.dendrites(options.real, rings)) for rings in (False, True))
    print(f"rings in the dendrites: {after / before:.0%} left")
    whole, rows = (
        measured.pin_axis(options.real, None)[0],
        {row: measured.pin_axis(options.real, row) for row in range(3, 135, 4)},
    )
    errors = np.array([abs(offset - whole) for offset, doubted in rows.values() if not doubted])
    print(f"the pin's axis: {whole:.2f} from all rows, {rows[67][0]:.2f} from row 67")
    print(
        f"of {len(rows)} rows, {len(errors)} are not doubted, "
        f"{(errors <= 0.3).sum()} within 0.3 and all within {errors.max():.2f}"
    )


def main() -> None:
    studies = {each.__name__: each for each in (no_harm, stripes, drift, hardening, scatter, agents, real_scans)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the public images with their manifest")
    parser.add_argument("--real", type=Path, help="a folder with RealDataDend.mat and savu_pin.npz")
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    options = parser.parse_args()
    for name in options.only:
        studies[name](options)


if __name__ == "__main__":
    main()
