"""A MONAI Deploy application for any of the bundles: a folder of raw scans in, DICOM series and reports out.

Beside the SDK's own --input and --output it takes --bundle and --set, or the variables that their help names.
"""

import argparse
import ctypes
import os
import shlex
import sys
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
from monai.deploy.core import Application, Fragment, Operator

from hybrid_recon.app.cli import parse_setting, run_bundle
from hybrid_recon.engine.bundles import available_bundles, bundle_root
from hybrid_recon.errors import exit_on_error


class ReconstructionOperator(Operator):
    """Runs a bundle's `inference.json`. The SDK's own bundle operator takes only images."""

    def __init__(self, fragment: Fragment, *conditions: Any, bundle: str, options: dict[str, Any], name: str) -> None:
        self._bundle, self._options = bundle, options
        self.error: Exception | None = None
        super().__init__(fragment, *conditions, name=name)

    def compute(self, op_input: Any, op_output: Any, context: Any) -> None:
        try:
            run_bundle(self._bundle, self._options)
        except Exception as error:  # Holoscan would bury it in its own log.
            self.error = error


class ReconstructionApp(Application):
    def __init__(self, bundle: str, options: dict[str, Any], sdk_arguments: list[str]) -> None:
        self._bundle, self._options, self._sdk_arguments = bundle, options, sdk_arguments
        super().__init__()

    def compose(self) -> None:
        context = Application.init_app_context(self._sdk_arguments)
        folders = {"input": Path(context.input_path), "output_dir": Path(context.output_path)}
        options = {"output_format": "dicom", **self._options, **folders}
        self.reconstruction = ReconstructionOperator(
            self, CountCondition(self, 1), bundle=self._bundle, options=options, name="reconstruction"
        )
        self.add_operator(self.reconstruction)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    bundles = ", ".join(available_bundles())
    parser.add_argument(
        "--bundle", default=os.environ.get("HYBRID_RECON_BUNDLE"), help=f"HYBRID_RECON_BUNDLE: {bundles}"
    )
    parser.add_argument(
        "--set",
        type=parse_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="HYBRID_RECON_SET: any keys of inference.json",
    )
    from_environment = [f"--set={pair}" for pair in shlex.split(os.environ.get("HYBRID_RECON_SET", ""))]
    options, rest = parser.parse_known_args([*from_environment, *sys.argv[1:]])
    if options.bundle is None:
        parser.error(f"name a bundle with --bundle or HYBRID_RECON_BUNDLE: {bundles}")
    with exit_on_error():
        bundle_root(options.bundle)
        app = ReconstructionApp(options.bundle, dict(options.set), [sys.argv[0], *rest])
        app.run()
        if app.reconstruction.error is not None:
            raise app.reconstruction.error


if __name__ == "__main__":
    main()
