"""Writes each bundle's `train.json` from its `train.yaml`, since `monai.bundle.load` looks for no other name."""

import json
from pathlib import Path

import yaml

from hybrid_recon.engine.bundles import available_bundles


def as_json(source: Path) -> str:
    """A line for each top-level key."""
    config = {"_desc_": f"Made from {source.name}, which has the comments. Edit that one."}
    config |= yaml.safe_load(source.read_text("utf-8"))
    return "{\n" + ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in config.items()) + "\n}\n"


def main() -> None:
    for root in available_bundles().values():
        source = root / "configs" / "train.yaml"
        source.with_suffix(".json").write_text(as_json(source), "utf-8")


if __name__ == "__main__":
    main()
