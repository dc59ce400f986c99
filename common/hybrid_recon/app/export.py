"""A bundle as one archive for a model zoo, with a copy of the library inside it."""

import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from hybrid_recon.engine.bundles import PACKAGE, bundle_metadata, bundle_root, manual_folder
from hybrid_recon.engine.invocation import BOOTSTRAP
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing

_CONFIGURE = "$launch.configure()"


def export_bundle(name: str, folder: Path) -> Path:
    """Writes `<name>_v<version>.zip`, which unpacks to `<name>/`. The same files always give the same bytes."""
    root = bundle_root(name)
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
        if inside.startswith("configs/") and BOOTSTRAP.encode() not in content:
            quoted = f'"{_CONFIGURE}"' if path.suffix == ".json" else _CONFIGURE
            content = content.replace(quoted.encode(), json.dumps(BOOTSTRAP).encode())
        elif inside.endswith(".md"):
            content = content.replace(b"../../../docs/", b"manual/")
            content = content.replace(f"../bundles/{root.name}/docs/".encode(), b"../")
            content = re.sub(rb"\[([^\]]+)\]\(\.\./bundles/[^)]+\)", rb"\1", content)  # The other bundles are absent.
        yield inside, content


def _files(folder: Path, prefix: str) -> dict[str, Path]:
    found = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    return {
        prefix + name.as_posix(): path
        for name, path in found.items()
        if not any(part in ("__pycache__", "_bundles", "_docs") or part.startswith(".") for part in name.parts)
    }
