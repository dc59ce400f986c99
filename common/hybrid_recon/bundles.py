"""Where the bundles are: inside the package once installed, beside it in a checkout."""

import json
import sys
from pathlib import Path
from typing import Any

from hybrid_recon.settings import choose


def available_bundles() -> dict[str, Path]:
    """Each bundle's folder, by name."""
    package = Path(__file__).resolve().parent
    home = package / "_bundles" if (package / "_bundles").is_dir() else package.parents[1] / "bundles"
    return {path.parents[1].name: path.parents[1] for path in sorted(home.glob("*/configs/metadata.json"))}


def bundle_root(name: str) -> Path:
    return choose("bundle", name, available_bundles())


def bundle_metadata(root: Path) -> dict[str, Any]:
    return json.loads((root / "configs" / "metadata.json").read_text(encoding="utf-8"))


def make_importable(root: Path) -> None:
    """Lets configs name the bundle's own package."""
    if str(root) not in sys.path:
        sys.path.insert(1, str(root))
