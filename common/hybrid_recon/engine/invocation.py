"""The two facts about a run that MONAI 1.6 keeps from its config, and that no config key or hook can reach.

A config is handed neither its workflow nor the name of its file. Both are needed to refuse a mistyped key and to find
the bundle's own code. And Fire has parsed the command line before any config is read: `2024.10` has become a number,
and `a#b` has become `a`. Nothing else in the library looks at the call stack or at `sys.argv`.
"""

import inspect
import sys
import traceback
from pathlib import Path
from typing import Any

from monai.bundle import ConfigWorkflow
from monai.utils import ensure_tuple

# The first step of an exported config. The library is in the archive, so it cannot be asked where the archive is.
BOOTSTRAP = (
    "$__import__('sys').path.insert(1, str(next(frame.f_locals['self'].config_root_path"
    " for frame, _ in __import__('traceback').walk_stack(None)"
    " if hasattr(type(frame.f_locals.get('self')), 'check_properties')).resolve().parent))"
    " or __import__('importlib').import_module('hybrid_recon.engine.launch').configure()"
)


def calling_workflow() -> tuple[ConfigWorkflow, tuple[str, ...]]:
    """The workflow that is being initialised, and its config files if MONAI's `create_workflow` is making it."""
    workflow = None
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if workflow is None and isinstance(frame.f_locals.get("self"), ConfigWorkflow):
            workflow = frame.f_locals["self"]
        if workflow is not None and frame.f_code.co_name == "create_workflow":
            return workflow, ensure_tuple(frame.f_locals["config_file"])
    if workflow is None:
        raise RuntimeError("`launch.configure()` works only as a step of a ConfigWorkflow")
    return workflow, ()


def is_command_line() -> bool:
    """Whether this process is `python -m monai.bundle`, and not a program of the user's."""
    return getattr(sys.modules["__main__"], "__package__", None) == "monai.bundle"


def typed_path(key: str, parsed: Any) -> Path | None:
    """What follows `--key` on MONAI's command line; None if it is not there."""
    words = sys.argv if is_command_line() else []
    for word, following in reversed(list(zip(words, [*words[1:], None], strict=False))):
        flag, equals, attached = word.partition("=")
        if flag.startswith("-") and flag.lstrip("-").replace("-", "_") == key:
            typed = attached if equals else following
            if not typed or (parsed is True and typed != "True"):
                raise SystemExit(f"error: --{key} needs a path")
            return Path(typed)
    return None
