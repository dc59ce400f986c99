"""Every bundle, through MONAI's own checks."""

import shutil

import monai.bundle
import pytest

from helpers import DATA, needs_data
from hybrid_recon.engine.bundles import available_bundles, make_importable

pytestmark = pytest.mark.parametrize("root", available_bundles().values(), ids=available_bundles())


@pytest.mark.parametrize(("config", "kind"), [("inference.json", "infer"), ("train.yaml", "train")])
@pytest.mark.slow
def test_configs_have_monais_properties(tmp_path, root, config, kind):
    config_file = str(root / "configs" / config)
    workflow = monai.bundle.create_workflow(config_file=config_file, workflow_type=kind, output_dir=tmp_path)
    assert not workflow.check_properties()
    assert workflow.bundle_root == root


def test_the_network_matches_its_metadata(root):
    make_importable(root)
    files = (str(root / "configs" / name) for name in ("metadata.json", "inference.json"))
    monai.bundle.verify_net_in_out("network_def", *files, device="cpu", any=21)


@needs_data
def test_the_metadata_follows_monais_schema(tmp_path, root):
    schema = shutil.copy(DATA / "monai-meta-schema.json", tmp_path)
    monai.bundle.verify_metadata(str(root / "configs" / "metadata.json"), schema)
