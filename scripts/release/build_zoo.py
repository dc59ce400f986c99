"""Builds every bundle's archive, and the `model_info.json` that a MONAI model zoo lists them in."""

import argparse
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from hybrid_recon.app.export import export_bundle
from hybrid_recon.engine.bundles import available_bundles
from hybrid_recon.errors import exit_on_error
from hybrid_recon.formats.files import replacing


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--url", help="where DIR will be served (default: its own file:// address)")
    options = parser.parse_args(arguments)
    url, info = (options.url or options.folder.resolve().as_uri()).rstrip("/"), {}
    with exit_on_error():
        for archive in (export_bundle(name, options.folder) for name in available_bundles()):
            content = archive.read_bytes()
            info[archive.stem] = {
                "checksum": hashlib.sha1(content).hexdigest(),  # as in MONAI's own zoo
                "sha256": hashlib.sha256(content).hexdigest(),
                "source": f"{url}/{archive.name}",
            }
            print(archive)
        with replacing(options.folder / "model_info.json") as path:
            path.write_text(json.dumps(info, indent=4) + "\n", "utf-8")


if __name__ == "__main__":
    main()
