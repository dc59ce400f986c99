"""What a client may choose. Its words only pick from tables here, and none of them reaches a config or a path."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hybrid_recon.engine.config import build
from hybrid_recon.errors import InputError, SettingError

_SWITCH = {"true": True, "false": False}
_STRENGTHS = {f"{share:g}": share for share in (0.0, 0.25, 0.5, 0.75, 1.0)}


class Choice(NamedTuple):
    """None leaves the server's own setting."""

    method: str | None = None
    strength: float | None = None
    verify: bool | None = None
    integers: bool | None = None


class Choices:
    """A bundle's reconstructors, each of which is built once."""

    def __init__(self, root: Path, options: dict[str, Any]) -> None:
        self._root, self._options, self._built = root, options, dict[Choice, Any]()
        methods = json.loads((root / "configs" / "inference.json").read_text("utf-8"))["methods"]
        self._tables: dict[str, dict[str, Any]] = {
            "method": {name: name for name in methods},
            "strength": _STRENGTHS,
            "verify": _SWITCH,
            "integers": _SWITCH,
        }
        own = self.reconstructor(Choice())
        if hasattr(own, "inferer") and not any(kind.startswith("mri") for kind in own.inferer.splitters):
            raise SettingError(f"MRD carries MRI, which {root.name} does not take")

    def reconstructor(self, choice: Choice) -> Any:
        if (key := choice._replace(integers=None)) not in self._built:
            given = {name: value for name, value in key._asdict().items() if value is not None}
            self._built[key] = build(self._root, "reconstructor", self._options | given)
        return self._built[key]

    def amended(self, choice: Choice, text: str) -> Choice:
        """By a config's name, which may be a method's; or by JSON with `parameters`. Other text changes nothing."""
        parameters = {"method": text} if text in self._tables["method"] else {}
        with suppress(ValueError, RecursionError, TypeError, KeyError):
            parameters = dict(json.loads(text)["parameters"])
        for name, table in self._tables.items():
            if name in parameters:
                word = f"{value:g}" if isinstance(value := parameters[name], float) else str(value).lower()
                if word not in table:
                    raise InputError(f"asks for a {name} that is not one of {', '.join(table)}")
                choice = choice._replace(**{name: table[word]})
        return choice
