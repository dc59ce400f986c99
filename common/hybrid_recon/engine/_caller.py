"""What MONAI 1.6 keeps from a config. Nothing else in the library looks at the call stack or at `sys.argv`.

A config is not handed its workflow, without which a mistyped key would be ignored and every error be a `RuntimeError`.
And Fire has parsed the command line before any config is read: `2024.10` has become a number, and `a#b` has become `a`.
"""

import inspect
import sys
import traceback

from monai.bundle import ConfigWorkflow
from monai.utils import ensure_tuple


def calling_workflow() -> tuple[ConfigWorkflow, tuple[str, ...]]:
    """The workflow whose step this is, and its config files if one of MONAI's commands has made it."""
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    workflows = [own for frame in frames if isinstance(own := frame.f_locals.get("self"), ConfigWorkflow)]
    if not workflows:
        raise RuntimeError("`configure()` works only as a step of a ConfigWorkflow")
    commands = (frame for frame in frames if frame.f_globals.get("__name__") == "monai.bundle.scripts")
    return workflows[0], ensure_tuple(next((frame.f_locals.get("config_file") for frame in commands), None) or ())


def is_command_line() -> bool:
    """Whether this process is `python -m monai.bundle`, and not a program of the user's."""
    return getattr(sys.modules["__main__"], "__package__", None) == "monai.bundle"


def as_typed(key: str) -> str | None:
    """What follows `--key` on MONAI's command line; None if the flag is not there."""
    words = sys.argv if is_command_line() else []
    for word, following in reversed(list(zip(words, [*words[1:], ""], strict=False))):
        flag, equals, attached = word.partition("=")
        if flag.startswith("-") and flag.lstrip("-").replace("-", "_") == key:
            return attached if equals else following
    return None
