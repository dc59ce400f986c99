"""Parts of a bundle's `inference.json`, built from Python, so that every front end runs the same method."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from hybrid_recon.engine.bundles import make_importable
from hybrid_recon.errors import HybridReconError, SettingError, root_cause
from hybrid_recon.settings import suggestion


def names_a_path(key: str) -> bool:
    """Whether a top-level config key holds a path. As a `Path` it is safe from the parser, which rewrites strings."""
    return key in ("input", "weights", "guide", "reference_dicom") or key.endswith(("_dir", "_weights", "_root"))


def refuse_unknown_keys(keys: Iterable[str], declared: Mapping[str, Any]) -> None:
    for key in keys:
        if key not in declared:
            raise SettingError(f"unknown option '{key}'; {suggestion(key, sorted(declared))}")


def build(root: Path, part: str, options: Mapping[str, Any]) -> Any:
    """The object with the id `part`. `options` override the config's keys; those that are None are left alone."""
    config = ConfigParser.load_config_file(Path(root) / "configs" / "inference.json")
    refuse_unknown_keys(options, config)
    given = {key: value for key, value in {"bundle_root": root, **options}.items() if value is not None}
    config |= {key: Path(value) if names_a_path(key) else value for key, value in given.items()}
    make_importable(root)
    try:
        return ConfigParser(config).get_parsed_content(part)
    except RuntimeError as error:
        if isinstance(cause := root_cause(error), HybridReconError):
            raise cause from None
        raise
