"""Each study takes the folder of the public data, and returns its figures."""

import importlib
import json
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_recon.engine.bundles import available_bundles
from hybrid_recon.evaluation.free_response import FALSE_SPOTS
from scripts.benchmarks.timing import Figures, measure
from scripts.results.evaluations import equal_budget, evaluation
from scripts.results.fine_tuning import SCANNERS, gains
from scripts.results.local_check import measure_spots
from scripts.results.motion import measure_motion
from scripts.results.probe import agreement
from scripts.results.strengths import PRESETS

Study = Callable[[Path], Figures]

# For each benchmark script: how often to repeat, and its entries.
_BENCHMARKS = {
    "dcnwpdc": (2, ["single"]),
    "dip": (1, ["paper"]),
    "low_dose": (1, ["fan", "spectral"]),
    "pd_unet": (5, ["fan_90", "radial_8"]),
    "pet": (1, ["clinical"]),
    "projectors": (3, ["fan", "fan_32", "cone", "c_arm"]),
    "server": (3, ["one_slice", "memory"]),
    "waits": (1, ["start_up", "one_slice", "acs", "acs_beside_bart", "fan", "helix"]),
}
_FEW_SOURCES = ("ms", "head-ct", "lungdx", "acrin", "dcemri", None)
_ANY_SOURCE = ("acs.in_a_plane", "acs.in_3d", "acs.multiband", "speed.in_3d")
_BODY_SOURCES = ("scd", "spine-generic", "prostatex", "pulseq-physics")
_LONE_SLICES = {"related_share": 0, "trajectory_share": 0}  # which all of ACS's rivals can learn from
_WINDOWS = ["ram_lak", "shepp_logan", "cosine", "hann"]


def _on_few(sources: Sequence[str | None], study: Study, data: Path) -> Figures:
    """With only the test subjects of those `sources`, which keeps the whole page to hours."""
    with tempfile.TemporaryDirectory() as name:
        for entry in data.resolve().iterdir():
            if entry.name != "manifest.json":
                Path(name, entry.name).symlink_to(entry)
        if (manifest := data / "manifest.json").exists():
            entries = json.loads(manifest.read_text("utf-8"))
            kept = [each for each in entries if each["split"] != "test" or each.get("source") in sources]
            Path(name, "manifest.json").write_text(json.dumps(kept), "utf-8")
        return study(Path(name))


def _benchmark(script: str, entry: str, repeats: int, data: Path) -> Figures:
    return measure(importlib.import_module(f"scripts.benchmarks.{script}").BENCHMARKS[entry], repeats)


def _imported(script: str, function: str, data: Path) -> Figures:
    """The script is imported only now, since its peer may not be installed."""
    return getattr(importlib.import_module(f"scripts.{script}"), function)(data)


def _comparison(script: str, function: str, data: Path) -> Figures:
    return _imported(f"peers.compare_{script}", function, data)


def _evaluation(bundle: str, by: str, metrics: str, **overrides: Any) -> Study:
    return partial(evaluation, bundle, {f"{by} method": metrics}, **overrides)


def _lesions(bundle: str, sizes: list[float], methods: list[str], **overrides: Any) -> Study:
    only = ["$@lesion_study.run()"]
    return partial(evaluation, bundle, {}, lesion_mm=sizes, methods=[*PRESETS, *methods], run=only, **overrides)


def _detectable(methods: list[str], **overrides: Any) -> Study:
    only = ["$@detectability_study.run()"]
    return partial(
        evaluation, "deep_ir", {}, methods=methods, run=only, photons=[10_000], detectable_lesions=40, **overrides
    )


def _noisy_views(data: Path) -> Figures:
    """PD-UNet at sparsity 8 with noise, and TV at each of several weights."""
    scans: dict[str, Any] = {"slices_per_file": 6, "sparsities": [8], "needle": False, "photons": 100_000}
    run = partial(evaluation, "pd_unet", {"method": "rmse_hu"}, data, **scans)
    figures = run(methods=["fbp", "tv", "pd_unet"])
    figures["spread"] = run(methods=["pd_unet"], spread=0.15)["pd_unet/rmse_hu"]
    for weight in (0.006, 0.012, 0.024):
        figures[f"tv/{weight}"] = run(methods=["tv"], tv_weight=weight)["tv/rmse_hu"]
    return figures | {"best_tv": min(error for name, error in figures.items() if name.startswith("tv/"))}


_STUDIES: dict[str, Study] = {
    "acs.quality": _evaluation("acs", "acceleration", "psnr"),
    "acs.bart": partial(_comparison, "with_bart", "simulated"),
    "acs.measured": partial(_comparison, "with_bart", "measured"),
    "acs.lesions": _lesions(
        "acs", [3, 5, 8] * 3, ["zero_filled", "compressed_sensing", "acs"], accelerations=[4], slices_per_file=2
    ),
    **{
        f"acs.{name}": partial(_comparison, "trajectories", name)
        for name in ("in_a_plane", "in_3d", "multiband", "measured_spiral")
    },
    "speed.in_3d": partial(_comparison, "trajectories", "speed_in_3d"),
    "acs.baselines": partial(equal_budget, "acs", ["modl", "varnet"], 9, training=_LONE_SLICES, accelerations=[4]),
    "pd_unet.ct": _evaluation("pd_unet", "region sparsity", "rmse_hu ssim", slices_per_file=6),
    "pd_unet.noisy": _noisy_views,
    "pd_unet.best_tv": _evaluation(
        "pd_unet", "", "rmse_hu", slices_per_file=6, sparsities=[16], needle=False, methods=["tv"], tv_weight=0.0012
    ),
    "pd_unet.bart": partial(_comparison, "radial_with_bart", "simulated"),
    "pd_unet.baselines": partial(
        equal_budget,
        "pd_unet",
        ["sinogram_unet", "reconstruction_unet", "primal_dual", "paper_pd_unet"],
        4,
        slices_per_file=6,
        sparsities=[16],
        needle=False,
    ),
    "deep_ir.quality": _evaluation(
        "deep_ir",
        "photons",
        "rmse_hu ssim bias_hu",
        study_scans=0,
        most_files=2,
        methods=[*(f"fbp_{window}" for window in _WINDOWS), "ir", "mbir", "fbp_denoiser", "smooth_weights", "deep_ir"],
    ),
    "deep_ir.low_contrast": partial(evaluation, "deep_ir", {}, run=["$@study.run()"]),
    "deep_ir.svmbir": partial(_comparison, "with_svmbir", "simulated"),
    "deep_ir.lesions": _lesions(
        "deep_ir",
        [3, 3, 6, 6, 12, 12],
        ["fbp_hann", "mbir", "deep_ir", "smooth_weights"],
        photons=[10_000],
        slices_per_file=5,
        most_files=2,
    ),
    "deep_ir.detectable": _detectable(["fbp_hann", "mbir", "deep_ir", "smooth_weights"], slices_per_file=6),
    "deep_ir.spread": _evaluation(
        "deep_ir",
        "photons",
        "rmse_hu",
        study_scans=0,
        most_files=2,
        photons=[10_000],
        spread=0.15,
        methods=["mbir", "deep_ir"],
    ),
    "dir_pcct.quality": partial(
        evaluation,
        "dir_pcct",
        {"method": "psnr ssim", "subject method": "insert_error iodine_error"},
        methods=[*(f"fdk_all_{window}" for window in _WINDOWS), "tv", "no_texture", "dir_pcct"],
    ),
    "dir_pcct.spread": _evaluation("dir_pcct", "", "psnr", spread=0.15, methods=["tv", "dir_pcct"]),
    "dir_pcct.lesions": _lesions("dir_pcct", [2, 2, 4, 4, 8, 8], ["fdk", "tv", "dir_pcct"], slices_per_file=6),
    "hyper_dpr.quality": partial(
        evaluation,
        "hyper_dpr",
        {
            "region seconds method": "snr true_snr false_spots mean_error nrmse suv_max",
            "region seconds method diameter_mm": "peak_recovery contrast_recovery",
        },
        methods=["osem", "rdp", "rdp_heavier", "hyper_dpr"],
    ),
    "hyper_dpr.strength": partial(
        evaluation,
        "hyper_dpr",
        {"region seconds method": "nrmse snr false_spots", "region seconds method diameter_mm": "contrast_recovery"},
        seconds=[120, 40],
        nema=False,
        methods=["osem", *PRESETS, "hyper_dpr"],
    ),
    "hyper_dpr.curves": _evaluation(
        "hyper_dpr",
        "seconds",
        " ".join(f"found_at_{count:g}" for count in FALSE_SPOTS),
        seconds=[120, 40],
        nema=False,
        lesion_mm=[6, 8, 10, 12],
        lesions_per_size=20,
        contrast_to="surroundings",
        methods=["osem", "rdp_heavier", "hyper_dpr"],
    ),
    "hyper_dpr.spheres": partial(_imported, "peers.pet_spheres", "all_methods"),
    "speed.stir": partial(_comparison, "with_stir", "installed"),
    "dcnwpdc.quality": _evaluation("dcnwpdc", "acceleration", "psnr", slices_per_file=4),
    "dcnwpdc.phase": _evaluation(
        "dcnwpdc", "coils", "psnr", slices_per_file=2, accelerations=[8], phases=[1], coils=[1, 8]
    ),
    "dcnwpdc.motion": _evaluation(
        "dcnwpdc",
        "guide",
        "psnr",
        slices_per_file=4,
        accelerations=[8],
        methods=["dcnwpdc"],
        guides=["exact", "registered", "moved"],
    ),
    "dcnwpdc.lesions": _lesions(
        "dcnwpdc", [3, 5, 8] * 3, ["zero_filled", "tv", "dcnwpdc"], accelerations=[8], slices_per_file=4
    ),
    "dcnwpdc.over_acs": partial(_imported, "results.guides", "over_acs"),
    "dcnwpdc.peer_layers": partial(_imported, "results.peer_layers", "trial"),
    "dip_multitasking.quality": _evaluation(
        "dip_multitasking",
        "source",
        "psnr curve_error curve_error.max",
        methods=["zero_filled", "supervised", "admm_tv_weak", "admm_tv", "admm_tv_strong", "admm_tv_stronger", "dip"],
    ),
    "dip_multitasking.lesions": _lesions(
        "dip_multitasking",
        [8, 12, 20],
        ["zero_filled", "admm_tv", "dip"],
        shape=[48, 40, 12],
        dataset_dir=None,
        frames=30,
        acceleration=10,
    ),
    **{f"{bundle}.fine_tuning": partial(gains, bundle) for bundle in SCANNERS},
    **{f"spots.{bundle}": partial(measure_spots, bundle, "test") for bundle in available_bundles()},
    **{f"probe.{bundle}": partial(agreement, bundle) for bundle in available_bundles()},
    "campaign": partial(_imported, "campaign.rates", "fresh"),
    **{
        f"speed.{script}.{entry}": partial(_benchmark, script, entry, repeats)
        for script, (repeats, entries) in _BENCHMARKS.items()
        for entry in entries
    },
}
STUDIES: dict[str, Study] = {
    name: study if name.startswith("deep_ir.") or name in _ANY_SOURCE else partial(_on_few, _FEW_SOURCES, study)
    for name, study in _STUDIES.items()
} | {
    "acs.motion": measure_motion,
    "acs.together": partial(_imported, "results.together", "margins"),
    "acs.worst_plane": partial(_imported, "results.together", "worst_plane"),
    "withheld_views": partial(_comparison, "withheld_views", "measured"),
    **{
        f"corrections.{name}": partial(_imported, "results.corrections", name)
        for name in ("no_harm", "stripes", "drift", "hardening", "scatter", "agents", "real_scans")
    },
    "dip_multitasking.series": partial(_comparison, "series_with_bart", "measured"),
    "pd_unet.lesions": _lesions(
        "pd_unet",
        [4, 8, 16] * 2,
        ["fbp", "tv", "pd_unet"],
        sparsities=[8],
        needle=False,
        slices_per_file=3,
        photons=100_000,
        tv_weight=0.012,
    ),
    "pd_unet.bart_body": partial(_on_few, _BODY_SOURCES, partial(_comparison, "radial_with_bart", "dressed")),
    "acs.grappa": partial(_on_few, ("ms", "pulseq-physics"), partial(_comparison, "with_grappa", "margins")),
}
