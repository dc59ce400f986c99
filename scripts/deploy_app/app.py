"""A MONAI Deploy application for any of the bundles: a folder of raw scans in, DICOM series and reports out.

Beside the SDK's own --input and --output it takes --bundle and --set, or the variables that their help names.
"""

import argparse
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from recon_operators import ReconstructionOperator  # isort: skip  # It loads the CUDA runtime for the SDK.

from monai.deploy.conditions import CountCondition
from monai.deploy.core import Application

from hybrid_recon.app.cli import parse_setting
from hybrid_recon.engine.bundles import available_bundles, bundle_root
from hybrid_recon.errors import exit_on_error


class ReconstructionApp(Application):
    def __init__(self, bundle: str, options: dict[str, Any], sdk_arguments: list[str]) -> None:
        self._bundle, self._options, self._sdk_arguments = bundle, options, sdk_arguments
        super().__init__()

    def compose(self) -> None:
        context = Application.init_app_context(self._sdk_arguments)
        folders = {"input": Path(context.input_path), "output_dir": Path(context.output_path)}
        self.reconstruction = ReconstructionOperator(
            self, CountCondition(self, 1), bundle=self._bundle, options=self._options | folders, name="reconstruction"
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
