"""The modules of earlier releases, which users' copies of the bundles still name in their configs and code.

Each is made when it is first imported, and looks its names up in the modules that took over from it.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "hybrid_recon."

# An earlier module, and the present ones that hold what it had.
MOVED = {
    "api": "app.api",
    "bundles": "engine.bundles",
    "cli": "app.cli",
    "core.protocols": "compat.protocols core.method engine.training",
    "core.sharing": "engine.sharing",
    "core.withholding": "core.problem",
    "core.workers": "core.threads core.method",
    "ct.low_dose.inferer": "compat.inferers",
    "ct.spectral.inferer": "compat.inferers",
    "engine.launch": "compat.launch",
    "engine.slicewise.inferer": "compat.inferers",
    "evaluation.enhancement": "mri.dynamic.enhancement",
    "evaluation.pet_comparison": "pet.comparison",
    "evaluation.report": "app.report.page",
    "evaluation.series_figures": "app.report.series_figures",
    "export": "app.export",
    "io": "",
    "io.arrays": "formats.arrays",
    "io.cfl": "formats.cfl mri.io.bart",
    "io.contrasts": "mri.guided.subjects",
    "io.ct_assembly": "ct.io.assembly",
    "io.ct_description": "ct.io.description ct.io.keys",
    "io.ct_values": "ct.io.values",
    "io.data_exchange": "ct.io.data_exchange",
    "io.dataset": "formats.dataset",
    "io.described_arrays": "formats.described_arrays",
    "io.description": "formats.description",
    "io.dicom": "formats.dicom",
    "io.dicom_ct_pd": "ct.io.dicom_ct_pd",
    "io.dynamic_description": "mri.io.dynamic_description",
    "io.examples": "formats.examples ct.io.description",
    "io.fastmri": "mri.io.fastmri",
    "io.files": "formats.files",
    "io.fingerprint": "app.fingerprint",
    "io.guides": "mri.io.guides",
    "io.identity": "formats.identity",
    "io.images": "formats.images",
    "io.interfile": "formats.interfile",
    "io.list_mode": "pet.io.list_mode pet.io.siemens",
    "io.markup": "formats.markup",
    "io.mrd": "mri.io.mrd.reader",
    "io.mrd_dynamic": "mri.io.mrd.dynamic",
    "io.mrd_geometry": "mri.io.mrd.geometry",
    "io.mrd_header": "mri.io.mrd.header",
    "io.mrd_radial": "mri.io.mrd.radial",
    "io.mrd_readouts": "mri.io.mrd.readouts mri.io.mrd.layout",
    "io.mri_description": "mri.io.description mri.io.bare_array",
    "io.pet_assembly": "pet.io.assembly",
    "io.pet_attenuation": "pet.io.attenuation",
    "io.pet_counts": "pet.io.counts",
    "io.pet_description": "pet.io.description pet.io.keys",
    "io.pet_images": "pet.subjects",
    "io.placed_images": "formats.placed_images",
    "io.radial_description": "mri.io.radial_description",
    "io.results": "app.results",
    "io.rtk": "ct.io.rtk",
    "io.scans": "formats.readers",
    "io.series": "mri.dynamic.series",
    "io.stir": "pet.io.stir",
    "io.tensors": "formats.tensors",
    "io.weights": "nn.weights",
    "mri.cartesian.inferer": "compat.inferers",
    "mri.dynamic.inferer": "compat.inferers",
    "mri.guided.inferer": "compat.inferers",
    "nn.fast_convolutions": "compat.convolutions",
    "nn.fast_training": "compat.convolutions",
    "nn.layers": "compat.layers",
    "pet.inferer": "compat.inferers",
    "scans": "core.scan core.grid mri.cartesian.problem mri.cartesian.scan mri.calibration.cartesian",
    "scans._eigenmaps": "mri.calibration._eigenmaps",
    "scans.attenuation": "pet.calibration.attenuation",
    "scans.calibration": "mri.calibration.cartesian mri.cartesian.problem mri.calibration.coils",
    "scans.cartesian": "mri.cartesian.scan",
    "scans.crystals": "pet.calibration.crystals",
    "scans.ct": "ct.scan",
    "scans.ct_grid": "ct.grid",
    "scans.ct_noise": "ct.calibration.noise",
    "scans.ct_parts": "ct.parts",
    "scans.ct_slabs": "ct.low_dose.slabs",
    "scans.dynamic": "mri.dynamic.scan",
    "scans.emission": "pet.problem",
    "scans.espirit": "mri.calibration.espirit",
    "scans.factor_problem": "mri.dynamic.problem",
    "scans.gradient_delays": "mri.calibration.gradient_delays",
    "scans.grid": "core.grid",
    "scans.guide": "mri.guided.alignment",
    "scans.hardening": "ct.calibration.hardening",
    "scans.materials": "ct.calibration.materials",
    "scans.noise": "mri.calibration.noise",
    "scans.pet": "pet.scan",
    "scans.projections": "core.projections",
    "scans.radial": "mri.radial.scan",
    "scans.radial_calibration": "mri.calibration.radial",
    "scans.registration": "mri.guided.registration",
    "scans.resampling": "core.resampling",
    "scans.residual": "core.residual",
    "scans.rotation_axis": "ct.calibration.rotation_axis",
    "scans.sampling": "mri.calibration.sampling",
    "scans.scan": "core.scan",
    "scans.slab": "ct.low_dose.problem ct.spectral.problem",
    "scans.slices": "core.slices",
    "scans.spokes": "mri.radial.problem",
    "scans.temporal_basis": "mri.calibration.temporal_basis",
    "scans.withholding": "core.problem",
    "scans.xray_views": "ct.sparse_view.problem",
    "simulate": "core.head_phantom mri.simulate.masks mri.simulate.kspace",
    "simulate.abdomen": "mri.simulate.abdomen",
    "simulate.anatomy": "mri.simulate.anatomy core.head_phantom",
    "simulate.coils": "mri.simulate.coils",
    "simulate.contrast_pairs": "mri.simulate.contrast_pairs",
    "simulate.ct": "ct.simulate.sinograms",
    "simulate.ct_anatomy": "ct.simulate.anatomy",
    "simulate.ct_volumes": "ct.simulate.volumes",
    "simulate.dose": "ct.simulate.dose",
    "simulate.dynamic": "mri.simulate.dynamic",
    "simulate.fields": "core.fields",
    "simulate.lesions": "core.lesions",
    "simulate.masks": "mri.simulate.masks",
    "simulate.mri": "mri.simulate.kspace",
    "simulate.pet": "pet.simulate.scans",
    "simulate.radial": "mri.simulate.radial",
    "simulate.rod_phantom": "ct.simulate.rod_phantom",
    "simulate.scanners": "ct.simulate.scanners",
    "simulate.spectral": "ct.simulate.spectral",
    "simulate.uptake": "pet.simulate.uptake core.balls core.fields",
    "workflows": "",
    "workflows.batch": "app.batch",
    "workflows.config": "engine.config",
    "workflows.ct_cases": "ct.sparse_view.eval_data",
    "workflows.ct_stream": "ct.sparse_view.train_data",
    "workflows.ct_volumes": "ct.subjects",
    "workflows.dynamic": "compat.inferers",
    "workflows.dynamic_cases": "mri.dynamic.eval_data",
    "workflows.evaluation": "engine.evaluation",
    "workflows.guided": "compat.inferers",
    "workflows.guided_cases": "mri.guided.eval_data",
    "workflows.guided_patches": "mri.guided.train_data",
    "workflows.inference": "engine.inference app.batch app.scan_files",
    "workflows.launch": "compat.launch",
    "workflows.layers": "compat.layers",
    "workflows.lesion_study": "evaluation.lesion_study",
    "workflows.low_contrast": "ct.low_dose.low_contrast",
    "workflows.low_dose_cases": "ct.low_dose.eval_data",
    "workflows.mri": "compat.inferers",
    "workflows.mri_cases": "mri.cartesian.eval_data",
    "workflows.mri_loss": "mri.cartesian.loss",
    "workflows.mri_patches": "mri.cartesian.train_data",
    "workflows.optimizer": "engine.optimizer",
    "workflows.patchwise": "nn.patchwise",
    "workflows.pet": "compat.inferers",
    "workflows.pet_cases": "pet.eval_data",
    "workflows.pet_stream": "pet.train_data",
    "workflows.radial_cases": "mri.radial.eval_data",
    "workflows.radial_stream": "mri.radial.train_data",
    "workflows.runtime": "engine.runtime",
    "workflows.slab_stream": "ct.low_dose.train_data",
    "workflows.slabs": "compat.inferers",
    "workflows.slice_cases": "engine.slicewise.eval_data core.fields formats.dataset",
    "workflows.slices": "compat.inferers",
    "workflows.spectral_cases": "ct.spectral.eval_data",
    "workflows.spectral_stream": "ct.spectral.train_data",
    "workflows.streams": "engine.slicewise.train_data",
    "workflows.training": "engine.training engine.schedule engine.run_folder compat.training",
    "workflows.validation": "engine.validation",
    "workflows.verification": "evaluation.verification",
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        successors = (import_module(_PREFIX + new) for new in MOVED[self.__name__.removeprefix(_PREFIX)].split())
        if name == "__all__":
            return [each for module in successors for each in vars(module) if not each.startswith("_")]
        if name.startswith("__") or _has_moved(f"{self.__name__}.{name}"):
            return submodule(self.__name__, name)
        for module in successors:
            if name in vars(module):
                return vars(module)[name]
        return submodule(self.__name__, name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not _has_moved(name):
            return None
        return ModuleSpec(name, self, is_package=any((_PREFIX + old).startswith(f"{name}.") for old in MOVED))

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def _has_moved(name: str) -> bool:
    return name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED


def install() -> None:
    """Ahead of the other finders, which would take the bytecode folders that an upgrade leaves for packages."""
    sys.meta_path.insert(0, _Finder())


def submodule(package: str, name: str) -> ModuleType:
    """An earlier module, as an attribute of its package."""
    if not _has_moved(f"{package}.{name}"):
        raise AttributeError(f"module '{package}' has no attribute '{name}'")
    return import_module(f"{package}.{name}")
