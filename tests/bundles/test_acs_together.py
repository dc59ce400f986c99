"""ACS on echoes and on neighbouring planes, solved together."""

import itertools

import numpy as np
import pytest
import torch
import torchio as tio

from acs_bundle.network import AcsNetwork
from helpers import ACS, error
from hybrid_recon import reconstruct
from hybrid_recon.bundle import ScanInferer, joint
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.core.splitter import overlapping, runs
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri import Calibration, Planes, TrainingPatches, log_mse, plain_image, sampling_mask
from hybrid_recon.mri.cartesian.related_images import RelatedImages
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.simulate.kspace import simulate_planes
from hybrid_recon.operators import fftc
from mri_helpers import coil_images

SHAPE = 64, 56
HEAD = head_phantom(SHAPE, np.random.default_rng(0))


def scanned(images, coils=4, snr=40):
    fulls = simulate_planes(images, np.random.default_rng(0), coils, snr, drift=0.05)
    return torch.stack([each.measured for each in fulls]), plain_image(torch.stack([each.truth for each in fulls]))


def lines(count):
    return torch.stack([sampling_mask(SHAPE, "random_1d", 4, np.random.default_rng(n), centre=8) for n in range(count)])


def echoes(masks, spot=0.0):
    images = HEAD * torch.exp(-torch.linspace(0, 1, len(masks))[:, None, None] * (1 - HEAD))
    images[1, 28:34, 24:30] += spot
    kspace, truth = scanned(images)
    return CartesianScan((kspace * masks[:, None])[:, None]), truth[:, None]


def volume(count, **options):
    hybrid, truth = scanned(torch.stack([HEAD.roll(plane // 4, 0) for plane in range(count)]), **options)
    mask = sampling_mask(SHAPE, "random_2d", 6, np.random.default_rng(0), centre=12)
    return CartesianScan(fftc(hybrid * mask, (0,))[None], volumetric=True), truth


class Groupwise:
    def takes_groups(self):
        return True


def group_sizes(scan, mark=joint, network=Groupwise(), **options):  # noqa: B008
    """And that each plane's image lands in its own place."""
    sizes = []

    def method(problem, _):
        sizes.append(len(problem) if isinstance(problem, list) else 1)
        return [each.start for each in problem] if isinstance(problem, list) else problem.start

    plain = ScanInferer(Planes(), lambda problem, _: problem.start)(scan, None)
    result = ScanInferer(Planes(**options), mark(method))(scan, network)
    assert error(result.image, plain.image) < 0.01
    assert sorted(map(str, (fit.place for fit in result.fits))) == sorted(map(str, (fit.place for fit in plain.fits)))
    return sizes


@pytest.mark.parametrize(("count", "longest"), [(1, 3), (3, 3), (4, 3), (5, 1), (20, 6)])
def test_groups_own_each_item_once_and_borrow_its_neighbours(count, longest):
    groups = list(overlapping(iter(range(count)), runs(count, longest)))
    assert [group.parts[at] for group in groups for at in group.own] == list(range(count))
    for parts, own in groups:
        assert len(own) <= longest
        assert parts == list(range(max(parts[own[0]] - 1, 0), min(parts[own[-1]] + 2, count)))


def test_what_is_solved_together():
    scan = echoes(lines(3))[0]
    assert group_sizes(scan) == [3]
    assert group_sizes(scan, mark=lambda method: method) == [1] * 3
    assert group_sizes(scan, network=None) == group_sizes(scan, together=False) == [1] * 3
    assert group_sizes(echoes(lines(1).expand(3, -1, -1))[0]) == [1] * 3
    assert group_sizes(CartesianScan(scan.kspace.transpose(0, 1).clone())) == [1] * 3
    assert group_sizes(echoes(lines(8))[0]) == [5, 5]
    assert group_sizes(volume(14, coils=2)[0]) == [8, 8]


def test_frames_may_be_empty_full_or_skip_along_the_other_axis():
    masks = lines(4)
    masks[0], masks[1], masks[2] = True, False, (torch.arange(56) % 2 == 0) | ((torch.arange(56) - 28).abs() < 6)
    scan, truth = echoes(masks)
    image = reconstruct(scan).image
    assert not image[1].any()
    assert all(error(image[frame], truth[frame]) < 0.1 for frame in (0, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("make", "share"), [(lambda: echoes(lines(4)), 0.85), (lambda: volume(6, snr=10), 0.97)])
def test_planes_gain_from_each_other(make, share):
    scan, truth = make()
    together, alone = (reconstruct(scan, together=flag, verify=flag) for flag in (True, False))
    assert error(together.image, truth) < share * error(alone.image, truth)
    assert together.fidelity["verdict"] == "pass"


@pytest.mark.slow
def test_a_spot_stays_in_its_own_echo():
    (scan, truth), (spotted, spotted_truth) = (echoes(lines(4), spot) for spot in (0, 0.3))
    added, shares = (spotted_truth - truth)[1], {}
    for flag in (True, False):
        found = reconstruct(spotted, together=flag).image - reconstruct(scan, together=flag).image
        shares[flag] = (found * added).sum((1, 2, 3)) / added.square().sum()
    assert shares[True][1] > 0.9 * shares[False][1]
    assert shares[True][[0, 2, 3]].abs().max() < 0.1


def test_weights_without_a_context_solve_each_plane_alone(tmp_path):
    state = torch.load(ACS / "models" / "model.pt", weights_only=True)
    torch.save({key: state[key] for key in state.keys() - AcsNetwork().added_weights()}, path := tmp_path / "old.pt")
    scan = echoes(lines(2))[0]
    assert torch.equal(reconstruct(scan, weights=path).image, reconstruct(scan, together=False).image)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "kinds"), [({"related_share": 1}, {"frames", "planes"}), ({"trajectory_share": 1}, {1, 2, 28})]
)
def test_every_kind_of_training_sample_is_explained_by_its_target(tmp_path, shares, kinds):
    head = torch.stack([HEAD.roll(plane // 8, 1) for plane in range(32)])
    write_nifti(tmp_path / "head.nii.gz", head.numpy(), np.eye(4))
    stream = TrainingPatches(tmp_path, Calibration(map_sets=1), snr=[300], patch_pixels=2048, **shares)
    network, errors = AcsNetwork((8, 8, 8), passes=2), {}
    for problem, target in itertools.islice(stream, 40):
        if isinstance(problem, list):
            kind = "planes" if len(problem) == 5 else "frames"
            misfit = error(problem[-1].operator(target[-1]), problem[-1].data)
        else:
            kind, misfit = 2 if target.shape[1] == 3 else target.shape[1], error(problem.operator(target), problem.data)
        if kind not in errors:
            network.zero_grad()
            log_mse(network.reconstruct(problem), target).backward()
            assert (network.shares.weight.grad is None) == (kind in (1, 2))
        errors.setdefault(kind, []).append(misfit)
    assert errors.keys() == kinds
    assert max(map(np.median, errors.values())) < 0.15


def test_interleaved_frames_without_a_centre_are_equally_bright():
    images = coil_images(8)
    kspace = fftc(torch.from_numpy(images).to(torch.complex64))
    masks = (torch.arange(48) % 4 == torch.arange(4)[:, None])[:, None, :, None]
    frames = reconstruct(CartesianScan((kspace * masks)[:, None])).image[:, 0]
    assert max(error(frame, np.linalg.norm(images, axis=0)) for frame in frames) < 0.15


def test_a_transform_treats_all_related_planes_alike(tmp_path):
    write_nifti(path := tmp_path / "head.nii.gz", HEAD.expand(6, -1, -1).numpy() + 1, np.eye(4))
    related = RelatedImages([path], np.random.default_rng(0), tio.RandomGamma((0.3, 0.6)))
    for planes in (related.planes(3)[0], related.frames(3)):
        assert torch.allclose(planes, planes[0])
        assert planes.max() > 1.1 * (HEAD.max() + 1)


def test_a_subclass_with_its_own_reconstruct_is_handed_lone_planes():
    class Own(AcsNetwork):
        def reconstruct(self, problem, start=None):
            return problem.start

    state, networks = torch.load(ACS / "models" / "model.pt", weights_only=True), (AcsNetwork(), Own())
    for network in networks:
        network.load_state_dict(state)
    assert [network.takes_groups() for network in networks] == [True, False]
