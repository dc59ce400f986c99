"""The two calls that every config makes: `configure` to initialise, and `run`.

MONAI ignores a mistyped override, parses file names as Python, leaves `bundle_root` unset, and prints a long trace
for every error. This is the one place that makes up for those.
"""

import inspect
import sys
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser, ConfigWorkflow
from monai.utils import ensure_tuple

from hybrid_recon.engine.bundles import make_importable
from hybrid_recon.engine.config import names_a_path, refuse_unknown_keys
from hybrid_recon.engine.runtime import process_group, tune_process
from hybrid_recon.errors import exit_on_error


def configure() -> None:
    """Checks the overrides of the workflow that is being initialised, and settles its paths."""
    workflow, config_files = _calling_workflow()
    config: dict[str, Any] = workflow.parser.get()
    with exit_on_error():
        if config_files:
            refuse_unknown_keys(config.keys() - {ConfigParser.meta_key}, ConfigParser.load_config_files(config_files))
    for key, value in config.items():
        if names_a_path(key):
            config[key] = _as_path(key, value)
    config["bundle_root"] = config["bundle_root"] or workflow.config_root_path.resolve().parent
    make_importable(config["bundle_root"])
    workflow.parser.parse(reset=True)


def run(engine_id: str) -> None:
    """Builds and runs the engine with that id in the running workflow's config."""
    workflow, _ = _calling_workflow()
    tune_process()
    with exit_on_error(), process_group():
        workflow.parser.get_parsed_content(engine_id).run()


def _calling_workflow() -> tuple[ConfigWorkflow, tuple[str, ...]]:
    """The workflow that called, and its config files if MONAI's `create_workflow` is making it.

    A config expression is given no handle on its workflow, so it is looked up on the stack.
    """
    workflow = None
    frame = inspect.currentframe()
    while frame is not None:
        if workflow is None and isinstance(frame.f_locals.get("self"), ConfigWorkflow):
            workflow = frame.f_locals["self"]
        if workflow is not None and frame.f_code.co_name == "create_workflow":
            return workflow, ensure_tuple(frame.f_locals["config_file"])
        frame = frame.f_back
    if workflow is None:
        raise RuntimeError("configure and run work only inside a bundle's config")
    return workflow, ()


def _as_path(key: str, value: Any) -> Any:
    """A path as it was typed. On the command line `2024.10` has become a number by now, and `a#b` has become `a`."""
    if getattr(sys.modules["__main__"], "__package__", None) == "monai.bundle":
        for word, following in reversed(list(zip(sys.argv, [*sys.argv[1:], None], strict=True))):
            flag, equals, attached = word.partition("=")
            typed = attached if equals else following
            if flag.startswith("-") and flag.lstrip("-").replace("-", "_") == key:
                if not typed or (value is True and typed != "True"):
                    raise SystemExit(f"error: --{key} needs a path")
                return Path(typed)
    if value is None or (isinstance(value, str) and value.startswith(("$", "@"))):
        return value
    return Path(str(value))
