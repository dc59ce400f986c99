"""Public names that are imported when they are first used, since torch and each modality's kernels take seconds."""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def on_use(module: str) -> tuple[list[str], Callable[[str], Any]]:
    """The `__all__` and `__getattr__` of a module that imports its public names under `if TYPE_CHECKING`."""
    tree = ast.parse(Path(str(sys.modules[module].__file__)).read_bytes())
    lines = [line for node in tree.body if isinstance(node, ast.If) for line in node.body]
    homes = {
        each.asname or each.name: (str(line.module), each.name)
        for line in lines
        if isinstance(line, ast.ImportFrom)
        for each in line.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return getattr(import_module(homes[name][0]), homes[name][1])

    return sorted(homes), find
