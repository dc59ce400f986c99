"""Training subjects as TorchIO's, and the `transform` of each `train.yaml`."""

import monai.bundle
import numpy as np
import pytest
import torch
import torchio as tio

from helpers import ROOT, error
from hybrid_recon import InputError, SettingError
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.engine.subjects import as_transform, transformed
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.guided.subjects import read_subjects
from hybrid_recon.pet.subjects import read_bodies
from hybrid_recon.pet.train_data import _shrunk

HEAD = head_phantom((64, 56), np.random.default_rng(0)).expand(4, -1, -1)


def mirrored_and_finer(volume):
    """The same object in the same place as `volume` on 1 mm voxels, stored the other way along x, at half of that."""
    affine = np.diag([-0.5, 1, 1, 1.0])
    affine[0, 3] = volume.shape[2] - 0.75
    return volume.repeat_interleave(2, 2).flip(2), affine


def test_a_contrast_on_another_grid_is_resampled_onto_the_guide(tmp_path):
    write_nifti(tmp_path / "a-t1.nii.gz", HEAD, np.eye(4))
    write_nifti(tmp_path / "a-t2.nii.gz", *mirrored_and_finer(HEAD))
    (subject,) = read_subjects(tmp_path, "test", "t1")
    assert isinstance(subject.images, tio.Subject)
    query = subject.queries["a-t2.nii.gz"]
    assert error(query, subject.guide) < min(0.12, 0.5 * error(query.flip(2), subject.guide))


def test_a_ct_is_resampled_onto_its_pet_with_air_beyond_it_and_must_overlap_it(tmp_path):
    write_nifti(tmp_path / "a-pet.nii.gz", HEAD, np.eye(4))
    write_nifti(tmp_path / "a-ct.nii.gz", 1000 * HEAD[:, :40] - 1000, np.eye(4))
    (body,) = read_bodies(tmp_path, "test", ["pet", "ct"])
    assert error(body.hounsfield[:, :40], 1000 * HEAD[:, :40] - 1000) < 1e-4
    assert (body.hounsfield[:, 40:] == -1000).all()
    write_nifti(tmp_path / "a-ct.nii.gz", 1000 * HEAD - 1000, np.eye(4) + 500 * np.eye(4, k=3))
    with pytest.raises(InputError, match=r"a-ct\.nii\.gz: does not overlap"):
        read_bodies(tmp_path, "test", ["pet", "ct"])


def test_a_transform_sees_the_axes_and_voxels_and_follows_the_seed():
    def apply(transform, seed=0):
        return transformed(as_transform(transform), {"mri": HEAD}, (1, 2, 3), np.random.default_rng(seed))

    (volume,), voxel_mm = apply([tio.RandomFlip("LR", flip_probability=1), tio.Resample((1, 2, 6))])
    assert voxel_mm == (1, 2, 6)
    assert error(volume, HEAD[:2].flip(2)) < 1e-5
    first, again, other = (apply(tio.RandomNoise(), seed)[0][0] for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    with pytest.raises(SettingError, match="TorchIO transform"):
        apply("flip")


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """By modality: images in two contrasts, CT in HU, and a series."""
    folders = {name: tmp_path_factory.mktemp(name) for name in ("mri", "ct", "dce")}
    for contrast in ("t1", "t2"):
        write_nifti(folders["mri"] / f"a-{contrast}.nii.gz", HEAD, np.diag([2, 2, 2, 1]))
    (folders["mri"] / "manifest.json").write_text(
        '[{"file": "a-t1.nii.gz", "split": "train"}, {"file": "a-t2.nii.gz", "split": "train"}]'
    )
    write_nifti(folders["ct"] / "a.nii.gz", 1500 * HEAD - 1000, np.diag([2, 2, 2, 1]))
    write_nifti(folders["dce"] / "a.nii.gz", torch.stack([HEAD[:1]] * 8), np.diag([2, 2, 2, 1]))
    return folders


class Reached(Exception):
    pass


@pytest.mark.parametrize(
    ("bundle", "data", "image", "options"),
    [
        ("acs", "mri", "mri", {}),
        ("dcnwpdc", "mri", "guide", {}),
        ("pd_unet", "mri", "mri", {"modality": "mri_radial"}),
        ("pd_unet", "ct", "ct", {"modalities#ct#stream#phantom_share": 0}),
        ("deep_ir", "ct", "ct", {"train#dataset#phantom_share": 0}),
        ("dir_pcct", "ct", "ct", {"train#dataset#phantom_share": 0}),
        ("hyper_dpr", "ct", "ct", {}),
        ("dip_multitasking", "dce", "t7", {"seed": 2}),
    ],
)
def test_each_training_config_applies_its_transform(everything, bundle, data, image, options):
    def spy(subject):
        raise Reached(subject)

    config = str(ROOT / "bundles" / bundle / "configs" / "train.yaml")
    workflow = monai.bundle.create_workflow(config_file=config, dataset_dir=everything[data], transform=spy, **options)
    with pytest.raises(Reached) as reached:
        next(iter(workflow.train_dataset))
    subject = reached.value.args[0]
    assert subject.spacing[0] == 2
    assert (subject[image].data.min() < -900) == (data == "ct")


def test_volumes_of_one_slice_are_resampled_too(tmp_path):
    for name, (side, mm) in {"a-pet": (20, 4), "a-ct": (80, 1), "b-ct": (80, 1)}.items():
        write_nifti(
            tmp_path / f"{name}.nii.gz",
            np.arange(side**2.0).reshape(1, side, side) - 1000 * (mm == 1),
            np.diag([mm, mm, 3, 1]),
        )
    shapes = [_shrunk(body).images.spatial_shape for body in read_bodies(tmp_path, "test", ["pet", "ct"])]
    assert sorted(shapes) == [(20, 20, 1), (43, 43, 1)]
