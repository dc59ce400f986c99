"""Runs users' copies of the bundles in a process of their own, since their packages have the names of today's.

`python run_copies.py BUNDLES OUT` writes OUT/images.npz. Each one here was written by its commit's library.
"""

import importlib
import pydoc
import re
import sys
from pathlib import Path

import monai.bundle
import nibabel
import numpy as np

LIGHTER = {
    "dip_multitasking": {"iterations": 6},
    # Its example, in whole counts. Simulated anew, it gets other Poisson draws wherever a projector rounds otherwise.
    "deep_ir": {"ensemble": 1, "input": Path(__file__).parent / "low_dose" / "example.yaml"},
    "dir_pcct": {"ensemble": 1, "keep_every": 2},
}
SAMPLES = 4000


def sample(image):
    return np.asarray(image, np.float32).ravel()[np.random.default_rng(0).integers(image.size, size=SAMPLES)]


def main(bundles, out):
    images = {}
    for root in sorted(bundles.iterdir()):
        configs, folder = root / "configs", out / root.name
        monai.bundle.run(config_file=str(configs / "inference.json"), output_dir=folder, **LIGHTER.get(root.name, {}))
        images[root.name] = sample(np.asarray(nibabel.load(folder / "example" / "image.nii.gz").dataobj).T)
        for module in root.glob("*_bundle/*.py"):
            assert root in Path(importlib.import_module(f"{module.parent.name}.{module.stem}").__file__).parents
        for config in configs.iterdir():
            for target in re.findall(r"(?:hybrid_recon|\w+_bundle)(?:\.\w+)+", config.read_text("utf-8")):
                assert pydoc.locate(target) is not None, target
        for config, engine in (("train.yaml", "train::trainer"), ("evaluate.yaml", "contenders")):
            workflow = monai.bundle.create_workflow(config_file=str(configs / config), output_dir=folder / "run")
            workflow.parser.get_parsed_content(engine if engine in workflow.parser else "evaluator::contenders")
    np.savez_compressed(out / "images.npz", **images)
    if (heads := out / "heads").is_dir():
        configs, common = bundles / "acs" / "configs", {"dataset_dir": heads, "output_dir": out / "run"}
        monai.bundle.run(
            config_file=str(configs / "train.yaml"), max_epochs=2, epoch_length=1, val_interval=1, **common
        )
        monai.bundle.run(config_file=str(configs / "evaluate.yaml"), accelerations=2, methods="acs", **common)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
