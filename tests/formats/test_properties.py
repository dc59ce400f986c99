"""What must hold of the readers and the geometry, for any sizes, orders and angles."""

from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from helpers import describe, error
from hybrid_recon import load_scan
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.ct.parts import cut_into_slabs
from hybrid_recon.formats.cfl import read_cfl, write_cfl
from hybrid_recon.formats.images import read_affine, read_image, write_nifti
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.operators import PetGeometry, XrayGeometry, XrayProjector
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.operators.xray.weights import angular_spacing
from xray_helpers import SMALL_FAN, describe_ct, joseph

quick = settings(
    max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
floats = partial(st.floats, allow_subnormal=False)  # A peer's library turns those off for the whole process.
angles = st.lists(floats(-720, 720), min_size=1, max_size=3)
lengths = floats(0.5, 2)


def values(shape, complex_=False):
    parts = np.random.default_rng(0).uniform(1, 2, (*shape, 2)).astype(np.float32)
    return parts.view(np.complex64)[..., 0] if complex_ else parts[..., 0].copy()


@quick
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(8, 11), st.integers(8, 11)),
    order=st.permutations(range(4)),
    container=st.sampled_from(["a.npy", "a.npz:k", "a.h5:/k", "a.mat:k", "a.cfl"]),
    dtype=st.sampled_from(["<c8", ">c8", "<c16"]),
)
def test_kspace_reads_the_same_in_any_order_and_container(tmp_path, shape, order, container, dtype):
    stored = (kspace := values(shape, True)).transpose(order).astype(dtype)
    np.save(tmp_path / "a.npy", stored)
    np.savez(tmp_path / "a.npz", k=stored)
    scipy.io.savemat(tmp_path / "a.mat", {"k": stored})
    write_cfl(tmp_path / "a", stored)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["k"] = stored
    axes = [("slice", "coil", "ky", "kx")[axis] for axis in order]
    assert np.array_equal(load_scan(describe(tmp_path, container, axes)).data, kspace)


@quick
@given(rows=st.integers(1, 3), order=st.permutations(range(3)), photons=floats(10, 1e8), dark=floats(0, 5))
def test_counts_give_back_their_line_integrals(tmp_path, rows, order, photons, dark):
    geometry = replace(SMALL_FAN, image_shape=(11, 8, rows))
    integrals = values(geometry.sinogram_shape).astype(float)
    counts, axes = photons * np.exp(-integrals) + dark, [("view", "row", "column")[axis] for axis in order]
    path = describe_ct(
        tmp_path, geometry, counts.transpose(order), axes=axes, values="counts", photons=photons + dark, dark=dark
    )
    assert error(load_scan(path).data, integrals) < 1e-5


@quick
@given(shape=st.lists(st.integers(1, 3), min_size=1, max_size=8))
def test_cfl_round_trip(tmp_path, shape):
    write_cfl(tmp_path / "a", array := values(shape, True))
    assert np.array_equal(read_cfl(tmp_path / "a.cfl").squeeze(), array.squeeze())


@quick
@given(
    numbers=st.lists(floats(-1e9, 1e9), min_size=1, max_size=4),
    key=st.sampled_from(["matrix size [1]", "!MATRIX_SIZE[1]", "%Matrix  Size [ 1 ]"]),
    gap=st.text(" \t", max_size=2),
    ending=st.sampled_from(["\n", "\r\n", "\r", " ; := 7\n"]),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16"]),
)
def test_interfile_spelling_does_not_matter(tmp_path, numbers, key, gap, ending, encoding):
    line = f"{gap}{key}{gap}:={gap}{{{f'{gap},'.join(map(repr, numbers))}}}"
    (tmp_path / "a.hs").write_bytes(ending.join(["!INTERFILE :=", line, ""]).encode(encoding))
    assert Interfile(tmp_path / "a.hs").numbers("matrix size [1]") == numbers


@quick
@given(
    turn=st.tuples(*[floats(-3, 3)] * 3), sizes=st.tuples(lengths, lengths, lengths), mirror=st.sampled_from([1, -1])
)
def test_nifti_keeps_any_grid(tmp_path, turn, sizes, mirror):
    grid = ImageGrid.placed(
        (4, 3, 2), mirror * Rotation.from_rotvec(turn).as_matrix() * sizes, np.ones(3), np.array([9, -50, 7])
    )
    write_nifti(tmp_path / "a.nii", image := values((2, 3, 4)), grid.affine)
    assert np.array_equal(read_image(tmp_path / "a.nii"), image)
    assert read_affine(tmp_path / "a.nii") == pytest.approx(grid.affine, abs=1e-4)


geometries = st.builds(
    XrayGeometry,
    beam=st.sampled_from(["parallel", "fan", "cone"]),
    detector=st.sampled_from(["flat", "arc"]),
    angles_deg=angles,
    image_shape=st.tuples(st.integers(2, 9), st.integers(2, 9), st.integers(1, 3)),
    voxel_mm=st.tuples(lengths, lengths, lengths),
    columns=st.integers(5, 12),
    column_mm=lengths,
    column_offset_mm=floats(-1, 1),
    rows=st.integers(1, 3),
    source_to_center_mm=floats(20, 40),
    source_to_detector_mm=floats(40, 60),
)


@quick
@given(geometry=geometries)
def test_any_projector_follows_its_rays_and_has_an_exact_adjoint(geometry):
    geometry = replace(geometry, angles_deg=geometry.angles_deg + 0.123)  # On a diagonal, either axis may lead.
    projector = XrayProjector(geometry)
    x, y = (torch.from_numpy(values(shape)) for shape in (projector.domain_shape, projector.range_shape))
    assert np.allclose(projector(x), joseph(geometry)(x.numpy()), rtol=1e-3, atol=1e-3)
    assert float((projector(x) * y).sum()) == pytest.approx(float((x * projector.H(y)).sum()), rel=1e-4)


@quick
@given(start=floats(-720, 720), count=st.integers(8, 50), seed=st.integers(0, 99))
def test_the_views_of_a_turn_share_it_in_any_order(start, count, seed):
    rng = np.random.default_rng(seed)
    turn = np.radians(start + (np.arange(count) + rng.uniform(0, 0.5, count)) * 360 / count)
    order = rng.permutation(count)
    shares = angular_spacing(turn, 2 * np.pi)[0]
    assert shares.sum() == pytest.approx(2 * np.pi)
    assert angular_spacing(turn[order], 2 * np.pi)[0] == pytest.approx(shares[order])


@quick
@given(slices=st.integers(1, 700), most=st.integers(16, 64))
def test_slabs_cover_each_slice_once(slices, most):
    total = np.zeros(slices)
    for part in cut_into_slabs(replace(SMALL_FAN, image_shape=(11, 8, slices)), most):
        assert part.geometry.image_shape[2] <= most
        total[part.target] += part.weights
    assert total == pytest.approx(1)


@quick
@given(rings=st.integers(1, 20), span=st.integers(1, 11), share=floats(0, 1))
def test_each_pair_of_rings_has_one_row_and_no_row_is_empty(rings, span, share):
    most = round(share * (rings - 1))
    sizes = {
        "image_shape": (4, 4, 1),
        "voxel_mm": (1, 1, 1),
        "columns": 4,
        "column_mm": 1,
        "radius_mm": 9,
        "ring_mm": 1,
    }
    geometry = PetGeometry(beam="cylinder", angles_deg=[0], rings=rings, segments=span_segments(span, most), **sizes)
    rows, (first, second) = geometry.ring_pair_rows(), np.indices((rings, rings))
    assert np.array_equal(rows >= 0, abs(first - second) <= most)
    assert set(rows[rows >= 0]) == set(range(sum(geometry.segment_rows)))
