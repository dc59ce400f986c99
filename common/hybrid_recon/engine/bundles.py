"""Where the bundles are: inside the package once installed, beside it in a checkout, around it once exported."""

import json
import sys
from collections.abc import Sequence
from functools import cache
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from hybrid_recon.errors import SettingError
from hybrid_recon.settings import choose

PACKAGE = Path(__file__).resolve().parents[1]


def available_bundles() -> dict[str, Path]:
    """Each bundle's folder, by name."""
    if (PACKAGE.parent / "configs" / "metadata.json").is_file():
        return {bundle_metadata(PACKAGE.parent)["name"]: PACKAGE.parent}
    return {
        path.parents[1].name: path.parents[1] for path in sorted(_shipped("bundles").glob("*/configs/metadata.json"))
    }


def manual_folder() -> Path:
    return _shipped("docs")


def _shipped(name: str) -> Path:
    candidates = PACKAGE / f"_{name}", PACKAGE.parent / name / "manual", PACKAGE.parents[1] / name
    return next(filter(Path.is_dir, candidates), candidates[0])


def bundle_root(name: str | PathLike[str]) -> Path:
    """Of one that ships, by its name; or of any other, by its folder."""
    if name not in available_bundles() and Path(name, "configs", "metadata.json").is_file():
        return Path(name).resolve()
    return choose("bundle", name, available_bundles())


def bundle_metadata(root: Path) -> dict[str, Any]:
    return json.loads((root / "configs" / "metadata.json").read_text(encoding="utf-8"))


def make_importable(root: Path) -> None:
    """Lets configs name the bundle's own package."""
    if str(root) not in sys.path:
        sys.path.insert(1, str(root))


def root_of(package: str) -> Path:
    """The folder of the bundle with that package: one on Python's path, or else the one that ships."""
    find_shipped_packages()
    if (spec := find_spec(package)) is None or spec.origin is None:
        raise SettingError(f"the package {package} is not on Python's path; add its bundle's folder")
    return Path(spec.origin).resolve().parents[1]


class _ShippedPackages(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if path is not None or not name.endswith("_bundle"):
            return None
        return PathFinder.find_spec(name, [str(root) for root in available_bundles().values()])


@cache
def find_shipped_packages() -> None:
    """Lets any config name the packages of the bundles that ship. A copy on Python's path comes first."""
    sys.meta_path.append(_ShippedPackages())
