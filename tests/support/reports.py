"""Made-up results, and their reports."""

from types import SimpleNamespace

import torch

from hybrid_recon import Reconstruction
from hybrid_recon.app.report.page import make_record, render_report
from hybrid_recon.core.grid import ImageGrid

PASSED = {
    "verdict": "pass",
    "findings": {},
    "cautions": [],
    "outside_training": {},
    "residual_over_noise": None,
    "change": 0.1,
    "withheld": None,
    "spots": [],
    "spot_threshold": None,
}


def result_of(image, voxel_mm=(2, 2, 3), units="HU", plain=None, **facts):
    """Its direct reconstruction is 100 brighter, unless it is given."""
    grid, plain = ImageGrid.centred(image.shape[:-4:-1], voxel_mm), image + 100 if plain is None else plain
    return Reconstruction(image, grid, plain, torch.zeros_like(image), units=units, fidelity=dict(PASSED), **facts)


def numbered(frames=3, slices=6):
    """Each voxel tells where it is."""
    frame, z, y, x = torch.meshgrid(*map(torch.arange, (frames, slices, 30, 40)), indexing="ij")
    return (500 * frame + 100 * z - 300 + x + 2 * y).float()


def part(name, slices, verdict, frame=None):
    return {"name": name, "frame": frame, "slices": slices, "verdict": verdict, "unexplained_share": 0.2}


def record_of(result, kind="mri", settings=None, **of_scan):
    scan = SimpleNamespace(summary_with_accounts=lambda: {"kind": kind}, **of_scan)
    settings = {"method": "deep_ir", "verify": False} | (settings or {})
    return make_record(None, scan, result, {"name": "deep_ir", "version": "0"}, settings, {})


def report(folder, result, **options):
    (path := folder / "report.html").write_text(render_report(record_of(result, **options), result), "utf-8")
    return path
