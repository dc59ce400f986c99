"""The report of one reconstruction: a record for `report.json`, and a one-file HTML page made from it."""

import base64
import hashlib
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon._version import __version__
from hybrid_recon.app.report.index import NO_INDEX
from hybrid_recon.app.report.stills import Stills, panel_of
from hybrid_recon.app.report.templates import environment
from hybrid_recon.app.report.viewer import viewer_data
from hybrid_recon.core.scan import Reconstruction, Scan

REPORT_FORMAT = 1
_MOST_TOLD = 3
_SCRIPTS = ("volumes", "state", "panes", "readings", "controls")  # Each uses those before it.


def input_name(source: Path | None) -> str:
    return "built-in example" if source is None else str(source.resolve())


def make_record(
    source: Path | None,
    scan: Scan,
    result: Reconstruction,
    bundle: Mapping[str, Any],
    settings: Mapping[str, Any],
    seconds: Mapping[str, float],
) -> dict[str, Any]:
    """The content of `report.json`. `bundle` is the bundle's metadata."""
    packages = {name: metadata.version(name) for name in ("monai", "torch", "numpy")}
    times = {} if (frame_times := result.times()) is None else {"frame_times_s": frame_times.tolist()}
    energies = _energies_kev(scan)
    return {
        "format": REPORT_FORMAT,
        "input": input_name(source),
        "bundle": bundle["name"],
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "units": result.units,
        "maps": dict.fromkeys(result.maps, result.map_units),
        **times,
        **({} if energies is None else {"energies_kev": energies}),
        "warnings": result.warnings,
        "fidelity": result.fidelity,
        **({} if result.probe is None else {"probe": result.probe}),
        "scan": scan.summary_with_accounts(),
        "diagnostics": result.diagnostics,
        "settings": dict(settings),
        "seconds": {step: round(value, 3) for step, value in seconds.items()},
        "versions": {
            "bundle": bundle["version"],
            "hybrid-recon": __version__,
            **packages,
            "python": platform.python_version(),
        },
    }


def _energies_kev(scan: Scan) -> list[float] | None:
    """Of a CT scan's bins: as stated, or else the mean of each one's spectrum."""
    energies, spectra = getattr(scan, "energies_kev", None), getattr(scan, "spectra", None)
    if energies is None and spectra is not None:
        energies = [np.average(np.arange(1, len(shares) + 1), weights=shares).round(1) for shares in spectra]
    return None if energies is None else [*map(float, energies)]


def in_words(result: Reconstruction) -> str:
    """The checks' outcome, for a terminal."""
    spots = [
        f"The image is too {'dark' if spot['score'] > 0 else 'bright'} "
        f"at {np.round(spot['position_mm'], 2).tolist()} mm, by {abs(spot['score']):.1f} standard deviations."
        for spot in result.fidelity["spots"]
    ]
    spots[_MOST_TOLD:] = [f"The report has {len(spots) - _MOST_TOLD} more such places."] * (len(spots) > _MOST_TOLD)
    lines = [*result.fidelity["findings"].values(), *spots, *(result.probe["sentences"] if result.probe else ())]
    return "\n  ".join([f"fidelity: {result.fidelity['verdict']}", *lines])


def render_report(record: Mapping[str, Any], result: Reconstruction) -> str:
    folder = resources.files(__package__) / "script"
    script = "\n".join(['"use strict";', *((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)])
    viewer = viewer_data(record, result)
    return (
        environment()
        .get_template("report.html")
        .render(
            record=record,
            title=Path(record["input"]).name,
            no_index=NO_INDEX,
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            viewer=viewer,
            stills=Stills(record, result, viewer["layers"][0]["windows"][0][1]),
            figures=[(figure, [*map(panel_of, figure.panels)]) for figure in result.figures],
        )
    )
