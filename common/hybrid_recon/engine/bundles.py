"""Where the bundles are: inside the package once installed, beside it in a checkout, around it once exported."""

import json
import sys
from pathlib import Path
from typing import Any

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


def bundle_root(name: str) -> Path:
    return choose("bundle", name, available_bundles())


def bundle_metadata(root: Path) -> dict[str, Any]:
    return json.loads((root / "configs" / "metadata.json").read_text(encoding="utf-8"))


def make_importable(root: Path) -> None:
    """Lets configs name the bundle's own package."""
    if str(root) not in sys.path:
        sys.path.insert(1, str(root))
