"""A bundle's config, parsed the same way for every front end."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from hybrid_recon.engine.bundles import make_importable
from hybrid_recon.errors import HybridReconError, SettingError, exit_on_error, root_cause
from hybrid_recon.settings import suggestion

_parsing: ContextVar["BundleParser"] = ContextVar("parser")


def names_a_path(key: str) -> bool:
    """Whether a top-level config key holds a path. As a `Path` it is safe from the parser, which rewrites strings."""
    return key in ("input", "weights", "guide", "reference_dicom") or key.endswith(("_dir", "_weights", "_root"))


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
    """

    declared: set[str] | None = None
    ends_process = False

    @staticmethod
    def current() -> "BundleParser":
        """The parser whose expression is being evaluated."""
        if (parser := _parsing.get(None)) is None:
            raise RuntimeError("this works only inside a bundle's config, after `launch.configure()`")
        return parser

    def check_keys(self) -> None:
        """A key of the user's own is known if the config refers to it."""
        if self.declared is not None:
            referred = re.findall(r"[@%](\w+)", repr(self.get()))
            refuse_unknown_keys(sorted(self.get().keys() - {self.meta_key, *referred}), self.declared)

    def get_parsed_content(self, id: str = "", **kwargs: Any) -> Any:
        token = _parsing.set(self)
        try:
            with exit_on_error() if self.ends_process else nullcontext(), _unwrapped():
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
    """
    parser = BundleParser(ConfigParser.load_config_file(Path(root) / "configs" / "inference.json"))
    refuse_unknown_keys((parser.ref_resolver.split_id(key)[0] for key in options), parser.get())
    for key, value in {"bundle_root": root, **options}.items():
        if value is not None:
            try:
                parser[key] = Path(value) if names_a_path(key) else value
            except (KeyError, IndexError, ValueError) as error:
                raise SettingError(f"unknown option '{key}'") from error
    make_importable(root)
    return parser.get_parsed_content(part)
