"""The steps of a config's `initialize`. Without them its parts still build, as in any bundle."""

import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml
from monai.bundle import ConfigParser, ConfigWorkflow

from hybrid_recon.engine._caller import as_typed, calling_workflow, is_command_line
from hybrid_recon.engine.bundles import make_importable
from hybrid_recon.engine.config import BundleParser, names_a_path
from hybrid_recon.engine.runtime import tune_process


def configure(again: bool = True) -> None:
    """Gives the workflow a `BundleParser`, its paths as typed, and its `bundle_root`; a second time only if `again`."""
    workflow, files = calling_workflow()
    if isinstance(parser := workflow.parser, BundleParser) and not again:
        return
    parser.__class__ = BundleParser  # in place, since the caller may hold it
    assert isinstance(parser, BundleParser)
    config: dict[str, Any] = parser.get()
    parser.ends_process, parser.run_id = is_command_line(), workflow.run_id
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
    parser.globals.setdefault("launch", import_module("hybrid_recon.engine.launch"))  # Earlier overrides may name it.
    parser.parse(reset=True)


def check_options() -> None:
    """Refuses a mistyped key, which MONAI would ignore. As a step after `configure`, its error keeps its type."""
    BundleParser.current().check_keys()


def _keys_beside(workflow: ConfigWorkflow) -> set[str] | None:
    """A workflow keeps its files' folder and not their names. They are those there of which it has every key."""
    keys: set[str] = set()
    for path in workflow.config_root_path.iterdir():
        with suppress(ValueError, TypeError, OSError, yaml.YAMLError):
            if (own := set(ConfigParser.load_config_file(path))) <= workflow.parser.get().keys():
                keys |= own
    return keys or None


def _as_path(key: str, value: Any) -> Any:
    if (typed := as_typed(key)) is not None:
        if not typed or (value is True and typed != "True"):
            raise SystemExit(f"error: --{key} needs a path")
        if key != "input" or not (typed.startswith("[") and typed.endswith("]")) or Path(typed).exists():
            return Path(typed)
        return [
            Path(name.strip().strip("'\"")) for name in re.findall(r"""\s*(?:'[^']*'|"[^"]*")|[^,]+""", typed[1:-1])
        ]
    return [*map(_unparsed, value)] if isinstance(value, list | tuple) else _unparsed(value)


def _unparsed(value: Any) -> Any:
    if value is None or isinstance(value, Path | dict) or str(value).startswith(("$", "@")):
        return value
    # The parser has written each `#` as `::`.
    return Path(str(value)) if Path(str(value)).exists() else Path(str(value).replace("::", "#"))
