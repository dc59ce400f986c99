"""A bundle as one archive for a model zoo, with a copy of the library inside it."""

import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from hybrid_recon.engine.bundles import PACKAGE, bundle_metadata, bundle_root, manual_folder
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing

# The library is in the archive, whose folder MONAI puts on Python's path only for `run`. So the two steps of
# `initialize` wait until then, unless the caller has imported the library already.
_STEPS = '"$bundle.configure()", "$bundle.check_options()"'
_EARLY = [
    "$sys.path.insert(1, str(@bundle_root)) if @bundle_root else None",
    "$'hybrid_recon' in sys.modules and importlib.import_module('hybrid_recon.bundle').configure()",
    "$'hybrid_recon' in sys.modules and importlib.import_module('hybrid_recon.bundle').check_options()",
]
_LATE = {"_target_": "hybrid_recon.bundle.configure", "again": False}


def export_bundle(name: str, folder: Path) -> Path:
    """Writes `<name>_v<version>.zip`, which unpacks to `<name>/`. The same files always give the same bytes."""
    name = (root := bundle_root(name)).name
    archive = folder / f"{name}_v{bundle_metadata(root)['version']}.zip"
    with replacing(archive) as partial:
        with zipfile.ZipFile(partial, "w") as file:
            for inside, content in sorted(_contents(root)):
                entry = zipfile.ZipInfo(f"{name}/{inside}")
                entry.external_attr = 0o100644 << 16
                file.writestr(entry, content, zipfile.ZIP_DEFLATED)
        if archive.exists() and archive.read_bytes() != partial.read_bytes():
            raise InputError("would be overwritten by another build of this version; remove it first", archive)
    return archive


def _contents(root: Path) -> Iterator[tuple[str, bytes]]:
    files = _files(root, "") | _files(PACKAGE, "hybrid_recon/")
    for inside, path in (_files(manual_folder(), "docs/manual/") | files).items():
        content = path.read_bytes()
        if inside.startswith("configs/") and _STEPS.encode() in content:
            content = _standing_alone(content.decode()).encode()
        elif inside.endswith(".md"):
            content = content.replace(b"../../../docs/", b"manual/")
            content = content.replace(f"../bundles/{root.name}/docs/".encode(), b"../")
            content = re.sub(rb"\[([^\]]+)\]\(\.\./bundles/[^)]+\)", rb"\1", content)  # The other bundles are absent.
        yield inside, content


def _standing_alone(config: str) -> str:
    """JSON or YAML, with its comments kept."""
    config = config.replace('"$import hybrid_recon.bundle as bundle"', '"$import importlib", "$import sys"')
    config = re.sub(r"\{[^{}]*hybrid_recon\.bundle\.root_of[^{}]*\}", "null", config)
    config = re.sub(r'(?m)^\s*"?run"?: \[', lambda start: f"{start[0]}{json.dumps(_LATE)}, ", config)
    return config.replace(_STEPS, json.dumps(_EARLY)[1:-1])


def _files(folder: Path, prefix: str) -> dict[str, Path]:
    found = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    return {
        prefix + name.as_posix(): path
        for name, path in found.items()
        if not any(part in ("__pycache__", "_bundles", "_docs") or part.startswith(".") for part in name.parts)
    }
