"""The steps of a config's `initialize` and `run`. Without them its parts still build, as in any bundle."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from monai.bundle import ConfigParser, ConfigWorkflow

from hybrid_recon.engine.bundles import find_shipped_packages, make_importable
from hybrid_recon.engine.config import BundleParser, names_a_path
from hybrid_recon.engine.invocation import calling_workflow, is_command_line, typed_path
from hybrid_recon.engine.runtime import process_group, tune_process
from hybrid_recon.engine.surroundings import logging_to_console, surroundings_kept

find_shipped_packages()


def configure() -> None:
    """Gives the workflow that is being initialised a `BundleParser`, its paths as typed, and its `bundle_root`."""
    workflow, files = calling_workflow()
    parser = workflow.parser
    parser.__class__ = BundleParser  # in place, since the caller may hold it
    assert isinstance(parser, BundleParser)
    config: dict[str, Any] = parser.get()
    parser.ends_process = is_command_line()
    if parser.ends_process:
        tune_process()
    if files or parser.declared is None:
        parser.declared = set(ConfigParser.load_config_files(files)) if files else _keys_beside(workflow)
    config |= {key: _as_path(key, value) for key, value in config.items() if names_a_path(key)}
    root = workflow.config_root_path.resolve().parent
    if config["bundle_root"] is None or (isinstance(config["bundle_root"], dict) and (root / "models").is_dir()):
        config["bundle_root"] = root
    if isinstance(config["bundle_root"], Path):
        make_importable(config["bundle_root"])
    parser.parse(reset=True)


def check_options() -> None:
    """Refuses a mistyped key, which MONAI would ignore. As a step after `configure`, its error keeps its type."""
    BundleParser.current().check_keys()


def run(engine_id: str) -> None:
    """Builds and runs the engine with that id, among the processes of torchrun if there are any."""
    parser = BundleParser.current()
    parser.check_keys()
    with surroundings_kept(), logging_to_console(unless_configured=True), process_group():
        parser.get_parsed_content(engine_id).run()


def _keys_beside(workflow: ConfigWorkflow) -> set[str] | None:
    """A workflow keeps its files' folder and not their names. They are those there of which it has every key."""
    keys: set[str] = set()
    for path in workflow.config_root_path.iterdir():
        with suppress(ValueError, TypeError, OSError, yaml.YAMLError):
            if (own := set(ConfigParser.load_config_file(path))) <= workflow.parser.get().keys():
                keys |= own
    return keys or None


def _as_path(key: str, value: Any) -> Any:
    if (typed := typed_path(key, value)) is not None:
        return typed
    if value is None or isinstance(value, Path | dict) or str(value).startswith(("$", "@")):
        return value
    # The parser has written each `#` as `::`.
    return Path(str(value)) if Path(str(value)).exists() else Path(str(value).replace("::", "#"))
