"""MONAI Deploy operators, from raw scans to what the SDK's own operators take."""

import ctypes
import json
import logging
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

# Holoscan links to the CUDA runtime even on a CPU, and does not look where pip puts it.
with suppress(metadata.PackageNotFoundError):
    for file in metadata.files("nvidia-cuda-runtime") or ():
        if file.name == "libcudart.so.13":
            ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)

from monai.deploy.conditions import CountCondition
from monai.deploy.core import ConditionType, Fragment, Operator, OperatorSpec
from monai.deploy.operators.dicom_data_loader_operator import DICOMDataLoaderOperator
from monai.deploy.operators.dicom_series_selector_operator import DICOMSeriesSelectorOperator
from monai.deploy.operators.dicom_series_to_volume_operator import DICOMSeriesToVolumeOperator

from hybrid_recon.app.cli import run_bundle
from hybrid_recon.bundle import ScanFiles

_log = logging.getLogger(__name__)


class ScanSourceOperator(Operator):
    """Emits the path of each raw scan in `input`, one after another, as `scan`."""

    def __init__(self, fragment: Fragment, *, input: Path, name: str) -> None:
        files = ScanFiles(input)
        self._scans = (files[index] for index in range(len(files)))
        super().__init__(fragment, CountCondition(fragment, len(files)), name=name)

    def setup(self, spec: OperatorSpec) -> None:
        spec.output("scan")

    def compute(self, op_input: Any, op_output: Any, context: Any) -> None:
        op_output.emit(next(self._scans), "scan")


class ReconstructionOperator(Operator):
    """Runs a bundle's `inference.json` on each path that reaches its port `scan`, and writes the result with its DICOM.

    It emits the `report`, as a mapping. Unless the verdict is `fail` it also emits the `image` and the
    `study_selected_series_list`, as the SDK's own operators would load them from that DICOM series.

    Args:
        conditions: given any, it has no port `scan`, and takes its `input` from `options`. A run of several scans
            emits nothing.
        options: keys of the config.
        emit_failed: also hands on an image whose verdict is `fail`.

    Attributes:
        error: the latest, which Holoscan would bury in its own log. A bad scan does not stop the next.
    """

    def __init__(
        self,
        fragment: Fragment,
        *conditions: Any,
        bundle: str,
        options: dict[str, Any],
        name: str,
        emit_failed: bool = False,
    ) -> None:
        self._bundle, self._options = bundle, {"output_format": "dicom", **options}
        self._has_port, self._emit_failed = not conditions, emit_failed
        self.error: Exception | None = None
        # They serve only as functions, and are no part of the graph.
        self._loader = DICOMDataLoaderOperator(fragment, name=f"{name}_loader")
        self._selector = DICOMSeriesSelectorOperator(fragment, name=f"{name}_selector")
        self._stacker = DICOMSeriesToVolumeOperator(fragment, name=f"{name}_stacker")
        super().__init__(fragment, *conditions, name=name)

    def setup(self, spec: OperatorSpec) -> None:
        if self._has_port:
            spec.input("scan")
        for port in ("image", "study_selected_series_list", "report"):
            spec.output(port).condition(ConditionType.NONE)

    def compute(self, op_input: Any, op_output: Any, context: Any) -> None:
        try:
            given = {"input": Path(op_input.receive("scan"))} if self._has_port else {}
            if len(folders := run_bundle(self._bundle, self._options | given)) == 1:
                self._emit(folders[0], op_output)
        except Exception as error:
            _log.error(f"error: {error}")
            self.error = error

    def _emit(self, folder: Path, op_output: Any) -> None:
        op_output.emit(report := json.loads((folder / "report.json").read_text("utf-8")), "report")
        if report["fidelity"]["verdict"] == "fail" and not self._emit_failed:
            _log.warning(f"{folder} failed its fidelity check, so its image is not handed on")
        elif self._has_port or (folder / "dicom").is_dir():
            selected = self._selector.filter(None, self._loader.load_data_to_studies(folder / "dicom"))
            op_output.emit(self._stacker.convert_to_image(selected), "image")
            op_output.emit(selected, "study_selected_series_list")
