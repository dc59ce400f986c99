"""A faster `import monai`, for the `hybrid-recon` command. Under `python -m monai.bundle` that import comes first."""

import gc
import sys
from importlib import import_module

# MONAI imports these if they are installed, for its plots, image readers and transforms, of which inference uses none.
_NOT_FOR_MONAI = ("itk", "jsonschema", "matplotlib", "scipy.signal", "skimage")


def start_quickly() -> None:
    """Imports MONAI as if those packages were absent, and tunes the process. The library can still import them."""
    hidden = [name for name in _NOT_FOR_MONAI if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()  # Imports leave next to no garbage.
    try:
        import_module("monai")
        import_module("hybrid_recon.engine.runtime").tune_process()
    finally:
        gc.enable()
        for name in hidden:
            del sys.modules[name]
