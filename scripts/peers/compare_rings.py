"""Ring removal on the measured tooth, with a tenth of its columns miscalibrated by 4%, against algotom's filters.

python -m scripts.peers.compare_rings DATA_DIR
"""

import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch
import yaml

from hybrid_recon import load_scan
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.operators import fbp

_SHARE, _ERROR, _DRAWS = 0.1, 0.04, 5


def tooth_scan(source: Path, gains: np.ndarray | None, corrections: str) -> CtScan:
    """With the counts of each column times its gain, which the flats do not have."""
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(shutil.copyfile(source, Path(folder, "tooth.h5")), "r+") as file:
            if gains is not None:
                dark = file["exchange/data_dark"][()].mean(0)
                file["exchange/data"][...] = (file["exchange/data"][()] - dark) * gains + dark
        content = {"kind": "ct", "data": "tooth.h5", "corrections": corrections, "geometry": {"column_offset_mm": 23.9}}
        (path := Path(folder, "scan.yaml")).write_text(yaml.safe_dump(content))
        scan = load_scan(path)
    assert isinstance(scan, CtScan)
    return scan


def miscalibration(columns: int, rng: np.random.Generator) -> np.ndarray:
    gains, chosen = np.ones(columns), rng.choice(columns, round(_SHARE * columns), replace=False)
    gains[chosen] += _ERROR * rng.choice([-1, 1], len(chosen))
    return gains


def compare(source: Path, draws: int = _DRAWS) -> dict[str, tuple[float, list[float]]]:
    """For each method, the change of the measured scan's FBP, and the share of the added rings left in each draw."""
    from algotom.prep.removal import remove_stripe_based_sorting

    clean = tooth_scan(source, None, "off")

    def error(sinogram: torch.Tensor, reference: torch.Tensor = clean.data) -> float:
        return float(fbp(sinogram - reference, clean.geometry).norm())

    def by_sorting(gains: np.ndarray | None, size: int) -> torch.Tensor:
        rows = tooth_scan(source, gains, "off").data.numpy().swapaxes(0, 1)
        return torch.from_numpy(np.stack([remove_stripe_based_sorting(row, size) for row in rows], 1))

    methods = {
        "all of our corrections": lambda gains: tooth_scan(source, gains, "auto").data,
        "algotom's sorting, over 5 columns": lambda gains: by_sorting(gains, 5),
        "algotom's sorting, over 21 columns": lambda gains: by_sorting(gains, 21),
    }
    cases = [miscalibration(clean.geometry.columns, np.random.default_rng(seed)) for seed in range(draws)]
    rings = [error(tooth_scan(source, gains, "off").data) for gains in cases]
    results = {}
    for name, method in methods.items():
        own = method(None)  # The tooth has rings of its own, so each method is held to what it makes of those.
        left = [error(method(gains), own) / before for gains, before in zip(cases, rings, strict=True)]
        results[name] = error(own) / float(fbp(clean.data, clean.geometry).norm()), left
    return results


if __name__ == "__main__":
    for name, (change, left) in compare(Path(sys.argv[1], "measured", "tooth.h5")).items():
        print(
            f"{name}: leaves {np.mean(left):.0%} ({min(left):.0%} to {max(left):.0%}); "
            f"changes the measured scan by {change:.2%}"
        )
