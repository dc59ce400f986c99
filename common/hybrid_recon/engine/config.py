"""A bundle's config, parsed the same way for every front end."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from hybrid_recon.engine.bundles import make_importable
from hybrid_recon.engine.runtime import process_group
from hybrid_recon.engine.surroundings import logging_to_console, surroundings_kept
from hybrid_recon.errors import HybridReconError, SettingError, exit_on_error, root_cause
from hybrid_recon.settings import suggestion

_parsing: ContextVar["BundleParser"] = ContextVar("parser")


def names_a_path(key: str) -> bool:
    """Whether a top-level config key holds a path. As a `Path` it is safe from the parser, which rewrites strings."""
    return key in ("input", "weights", "guide", "mask", "reference_dicom") or key.endswith(
        ("_dir", "_weights", "_root")
    )


def as_paths(value: Any) -> Path | list[Path]:
    return [*map(Path, value)] if isinstance(value, list | tuple) else Path(value)


def refuse_unknown_keys(keys: Iterable[str], declared: Iterable[str]) -> None:
    declared = sorted(declared)
    for key in keys:
        if key not in declared:
            raise SettingError(f"unknown option '{key}'; {suggestion(key, declared)}")


class BundleParser(ConfigParser):
    """MONAI's parser, which also refuses unknown keys and lets the library's errors through as they are.

    Attributes:
        declared: the top-level keys that the config's files have; None allows any.
        ends_process: whether an error that the user can put right becomes one line and an exit status.
        run_id: that of the steps which are parsed while `running`.
    """

    declared: set[str] | None = None
    ends_process = False
    run_id: str | None = None

    @staticmethod
    def current() -> "BundleParser":
        """The parser whose expression is being evaluated."""
        if (parser := _parsing.get(None)) is None:
            raise RuntimeError("this works only inside a bundle's config, after `configure()`")
        return parser

    def check_keys(self) -> None:
        """A key of the user's own is known if the config refers to it."""
        if self.declared is not None:
            referred = re.findall(r"[@%](\w+)", repr(self.get()))
            refuse_unknown_keys(sorted(self.get().keys() - {self.meta_key, *referred}), self.declared)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Among the processes of torchrun if there are any, and with the library's messages printed."""
        self.check_keys()
        with surroundings_kept(), logging_to_console(unless_configured=True), process_group():
            yield

    def get_parsed_content(self, id: str = "", **kwargs: Any) -> Any:
        token, runs = _parsing.set(self), id.partition("::")[0] == self.run_id
        try:
            with (
                exit_on_error() if self.ends_process else nullcontext(),
                self.running() if runs else nullcontext(),
                _unwrapped(),
            ):
                return super().get_parsed_content(id, **kwargs)
        finally:
            _parsing.reset(token)


@contextmanager
def _unwrapped() -> Iterator[None]:
    """MONAI wraps whatever a config raises in a `RuntimeError`."""
    try:
        yield
    except RuntimeError as error:
        cause = root_cause(error)
        if isinstance(cause, HybridReconError | OSError):
            raise cause from None
        if isinstance(cause, TypeError) and (key := re.search(r"unexpected keyword argument '(\w+)'", str(cause))):
            raise SettingError(f"unknown option '{key[1]}' of {str(cause).split('.')[0].split('(')[0]}") from error
        raise


def build(root: Path, part: str, options: Mapping[str, Any]) -> Any:
    """The object with the id `part` in a bundle's `inference.json`.

    `options` override the config's keys, such as `method` or `network_def#passes`. Those that are None are left alone.
    A function as `method` or `baseline` joins the config's `methods`.
    """
    parser = BundleParser(ConfigParser.load_config_file(Path(root) / "configs" / "inference.json"))
    refuse_unknown_keys((parser.ref_resolver.split_id(key)[0] for key in options), parser.get())
    for key, value in {"bundle_root": root, **options}.items():
        if key in ("method", "baseline") and callable(value):
            name = re.sub(r"\W", "", getattr(getattr(value, "func", value), "__name__", key))
            parser[key] = name = f"own_{name}" if name in parser["methods"] else name
            parser["methods"][name] = value
        elif value is not None:
            try:
                parser[key] = as_paths(value) if names_a_path(key) else value
            except (KeyError, IndexError, ValueError) as error:
                raise SettingError(f"unknown option '{key}'") from error
    make_importable(root)
    return parser.get_parsed_content(part)
