"""ISMRMRD whose header disagrees with its readouts, or leaves something out; and its other containers."""

import ismrmrd
import numpy as np
import pytest
import yaml

from helpers import error, fft, ifft, mrd_header, rss
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.fingerprint import content_hash
from hybrid_recon.formats.readers import find_scans
from mri_helpers import readouts
from raw_files import bit, changed, ellipse, magnitude, oversampled, rows, save_mrd, with_elements

IMAGES = ellipse()
KSPACE, TRUTH = fft(IMAGES), np.linalg.norm(IMAGES, axis=0)
XML = mrd_header((32, 32, 1))
NOISE = np.random.default_rng(0).normal(size=(2, 4, 32, 2)).view(complex)[..., 0] * [[[1]], [[3]]]
FLAGGED_NOISE = rows(NOISE, flags=bit(ismrmrd.ACQ_IS_NOISE_MEASUREMENT))


@pytest.fixture
def load(tmp_path):
    return lambda xml, *tables: load_scan(save_mrd(tmp_path / "scan.h5", xml, *tables))


def describe(folder, **keys):
    (folder / "scan.yaml").write_text(yaml.safe_dump({"kind": "mri", "data": "scan.h5", **keys}))
    return folder / "scan.yaml"


def named(own, noise=None):
    dependency = f"<dependencyType>Noise</dependencyType><measurementID>{noise}</measurementID>" * bool(noise)
    facts = f"<measurementID>{own}</measurementID><measurementDependency>{dependency}</measurementDependency>"
    return with_elements(XML, f"<measurementInformation>{facts}</measurementInformation>")


@pytest.mark.parametrize(
    ("matrix", "fov", "wide"),
    [((16, 16), 64, False), ((32, 16), 64, False), ((16, 32), 64, False), ((32, 32), 64, True), ((32, 16), 128, True)],
    ids=["both", "lines", "samples", "oversampling left out", "half of an oversampled scan"],
)
def test_a_matrix_that_is_too_small_gives_way_and_the_object_keeps_its_size(load, matrix, fov, wide):
    xml = mrd_header((*matrix, 1), (fov, 64, 5), (matrix[0] * 64 // fov, matrix[1], 1), (64, 64, 5))
    scan = load(xml, rows(oversampled(IMAGES) if wide else KSPACE))
    assert error(magnitude(scan)[0], TRUTH) < 1e-5
    assert scan.grid.voxel_mm == (2, 2, 5)
    assert "The readouts' matrix was used" in scan.warnings[0]


@pytest.mark.parametrize("base", [32, 64])
def test_a_matrix_that_is_too_large_gives_way(load, base):
    scan = load(mrd_header((2 * base, base, 1), (128, 64, 5), (base, base, 1), (64, 64, 5)), rows(KSPACE))
    assert error(magnitude(scan)[0], TRUTH) < 1e-5
    assert scan.grid.voxel_mm == (2, 2, 5)


def test_a_centre_outside_the_lines_gives_way(load):
    scan = load(mrd_header((32, 128, 1), (64, 64, 5)), rows(KSPACE))
    assert np.array_equal(scan.data[0, :, 48:80], KSPACE.astype("c8"))
    assert "centre is not within" in scan.warnings[0]


def test_partitions_under_a_header_of_one_slice(load):
    volume = fft(IMAGES * np.array([0, 1, 2, 3, 3, 2, 2, 1])[:, None, None, None], (0, 2, 3))
    scan = load(
        mrd_header((32, 32, 1), (64, 64, 24), None, (64, 64, 24)),
        *(rows(k, kspace_encode_step_2=z) for z, k in enumerate(volume)),
    )
    assert error(magnitude(scan), np.multiply.outer([0, 1, 2, 3, 3, 2, 2, 1], TRUTH)) < 1e-5
    assert scan.grid.voxel_mm == (2, 2, 3)


@pytest.mark.parametrize("depth_mm", [3, 12], ids=["of a slice", "of all"])
def test_z_as_the_number_of_slices(load, depth_mm):
    slices = (rows((z + 1) * KSPACE, slice=z, position=(0, 0, 4 * z)) for z in range(4))
    scan = load(mrd_header((32, 32, 4), (64, 64, depth_mm), None, (64, 64, depth_mm)), *slices)
    assert error(magnitude(scan), np.multiply.outer([1, 2, 3, 4], TRUTH)) < 1e-5
    assert (scan.grid.voxel_mm[2], scan.acquisition["SliceThickness"]) == (4, 3)


def test_ge_partitions_that_are_numbered_as_slices_are_refused(load):
    vendor = "<acquisitionSystemInformation><systemVendor>GE MEDICAL</systemVendor></acquisitionSystemInformation>"
    slices = (rows(0.3 ** abs(z - 4) * KSPACE, slice=z) for z in range(8))
    with pytest.raises(InputError, match="still in k-space"):
        load(with_elements(mrd_header((32, 32, 8)), vendor), *slices)


def test_slices_with_one_number_are_told_apart_by_position(load):
    scan = load(XML, rows(KSPACE, position=(0, 0, 6)), rows(2 * KSPACE))
    assert error(magnitude(scan), [2 * TRUTH, TRUTH]) < 1e-5


@pytest.mark.parametrize("label", [{"user": (0, 0, 0, 7, 0, 0, 0, 0)}, {"segment": 1}, {"flags": bit(58)}, {}], ids=str)
def test_only_averages_are_averaged(load, label):
    scan = load(XML, rows(KSPACE), rows(-0.5 * KSPACE, **label))
    assert error(rss(scan.kspace[:, 0]), [TRUTH, 0.5 * TRUTH]) < 1e-5
    assert "fourth axis" in scan.warnings[0]


@pytest.mark.parametrize("label", [{"user": np.arange(32)[:, None] % 4}, {"segment": np.arange(32) % 4}])
def test_a_counter_that_numbers_shots_does_not_split_the_image(load, label):
    assert error(magnitude(load(XML, rows(KSPACE, **label))), TRUTH[None]) < 1e-5


def test_averages_that_are_diffusion_encodings_stay_apart(load):
    encodings = "".join(f"<diffusion><bvalue>{b}</bvalue></diffusion>" for b in (0, 800))
    xml = with_elements(
        XML, f"<sequenceParameters><diffusionDimension>average</diffusionDimension>{encodings}</sequenceParameters>"
    )
    scan = load(xml, rows(KSPACE), rows(0.3j * KSPACE, average=1))
    assert error(rss(scan.kspace[:, 0]), [TRUTH, 0.3 * TRUTH]) < 1e-5
    assert scan.acquisition["DiffusionBValue"] == [0, 800]


@pytest.mark.parametrize("unit", [1, 1 / 32])
def test_a_stored_cartesian_trajectory_places_the_lines(load, unit):
    ky, kx = np.mgrid[-16:16, -16:16]
    kspace, kx = KSPACE.copy(), kx.copy()
    kspace[:, 1::2], kx[1::2] = kspace[:, 1::2, ::-1], kx[1::2, ::-1]
    order = np.random.default_rng(0).permutation(32)
    table = rows(kspace, order, unit * np.stack([kx, ky], -1), kspace_encode_step_1=np.arange(32))
    scan = load(mrd_header((32, 32, 1), trajectory="other"), table)
    assert np.array_equal(scan.data[0], KSPACE.astype("c8"))


def test_a_stored_trajectory_shows_the_lines_that_a_counter_skips(load):
    path = np.stack(np.mgrid[-16:16, -16:16][::-1], -1)
    scan = load(XML, rows(KSPACE, range(0, 32, 2), path, kspace_encode_step_1=range(16)))
    assert np.array_equal(scan.data[0, :, ::2], KSPACE[:, ::2].astype("c8"))


def test_lines_without_numbers_are_taken_in_order_if_they_run_so(load):
    assert error(magnitude(load(XML, rows(KSPACE, kspace_encode_step_1=0)))[0], TRUTH) < 1e-5
    with pytest.raises(InputError, match="does not number its lines"):
        load(XML, rows(np.fft.fftshift(KSPACE, 1), kspace_encode_step_1=0))


def test_directions_that_turn_within_an_image_are_refused(load):
    with pytest.raises(InputError, match="PROPELLER"):
        load(XML, rows(KSPACE, range(16)), rows(KSPACE, range(16, 32), read_dir=(0, 1, 0), phase_dir=(-1, 0, 0)))


def test_a_later_echo_is_calibrated_from_the_first(tmp_path):
    images = ellipse(40, 24, 4)
    late = 0.6 * images * np.exp(1j * (1.5 + 4 * np.linspace(-1, 1, 40)[:, None] ** 2))
    first = sorted({*range(0, 40, 2), *range(13, 28)})
    path = save_mrd(
        tmp_path / "a.h5",
        mrd_header((24, 40, 1)),
        rows(fft(images), first),
        rows(fft(late), range(0, 40, 2), contrast=1),
    )
    assert error(reconstruct(path, method="parallel_imaging").image[1, 0], np.linalg.norm(late, axis=0)) < 0.04


def test_a_stream_with_every_kind_of_message(tmp_path):
    with (tmp_path / "scan.mrd").open("wb") as file, ismrmrd.ProtocolSerializer(file) as stream:
        stream.serialize(ismrmrd.serialization.ConfigFile("default.xml"))
        file.write(b"\3\0" + len(XML).to_bytes(4, "little") + XML.encode())
        others = [ismrmrd.Waveform.from_array(np.ones((2, 5), "u4")), ismrmrd.Image.from_array(np.ones((3, 4), "f4"))]
        for message in (*others, np.ones((2, 3), "c8"), "a note", *readouts(KSPACE)):
            stream.serialize(message)
    assert np.array_equal(load_scan(tmp_path / "scan.mrd").data[0], KSPACE.astype("c8"))
    (tmp_path / "scan.mrd").write_bytes((tmp_path / "scan.mrd").read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated MRD stream"):
        load_scan(tmp_path / "scan.mrd")


def noise_of(scan):
    return scan.calibration_data()["noise"].numpy()


def test_the_noise_measurement_that_the_header_names_is_found_beside_it(tmp_path):
    path = save_mrd(tmp_path / "scan.h5", named("1_2_14", "13"), rows(KSPACE))
    assert "names a noise measurement" in load_scan(path).warnings[0]
    before = content_hash([path])
    save_mrd(tmp_path / "adjust.h5", named("1_2_13"), FLAGGED_NOISE)
    assert error(noise_of(load_scan(path)), NOISE.reshape(2, -1)) < 1e-6
    assert find_scans(tmp_path) == [path]
    assert content_hash([path]) != before


def test_the_noise_measurement_may_be_another_dataset_of_the_file(tmp_path):
    save_mrd(tmp_path / "scan.h5", named("a"), FLAGGED_NOISE, group="dataset_1")
    save_mrd(tmp_path / "scan.h5", named("b", "a"), rows(KSPACE), group="dataset_2")
    assert error(noise_of(load_scan(tmp_path / "scan.h5")), NOISE.reshape(2, -1)) < 1e-6


@pytest.mark.parametrize("table", [FLAGGED_NOISE, changed(FLAGGED_NOISE, flags=0)], ids=["flagged", "not flagged"])
def test_a_description_adds_noise_and_a_field_of_view(tmp_path, table):
    save_mrd(tmp_path / "scan.h5", XML, rows(KSPACE))
    save_mrd(tmp_path / "noise.h5", XML, table)
    scan = load_scan(describe(tmp_path, noise="noise.h5", fov_mm=[96, 128]))
    assert error(noise_of(scan), NOISE.reshape(2, -1)) < 1e-6
    assert scan.grid.voxel_mm == (3, 4, 5)
    assert error(ifft(scan.data[0]), IMAGES) < 1e-5


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"noise": "scan.h5"}, "others hold signal"),
        ({"axes": ["coil", "ky", "kx"]}, "leave out 'axes'"),
        ({"kind": "mri_radial"}, "holds Cartesian MRI"),
        ({"measurement": 2}, "no measurement 2"),
        ({"fov": [1, 1]}, "did you mean 'fov_mm'"),
    ],
    ids=str,
)
def test_bad_descriptions_of_a_raw_file(tmp_path, keys, cause):
    save_mrd(tmp_path / "scan.h5", XML, rows(KSPACE))
    with pytest.raises(InputError, match=cause):
        load_scan(describe(tmp_path, **keys))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("P12345.7", b"1234", "ge_to_ismrmrd"),
        ("scan.lab", b"1234", "philips_to_ismrmrd"),
        ("scan.mrd", b"yardl\1\0\0\0", "MRD version 2"),
        ("scan.mrd", b"\5\0\0\0\0\0", "no header message"),
        ("meas_1.dat", b"text" * 9, "does not start as one"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_scan(tmp_path / name)


@pytest.mark.slow
def test_echoes_that_are_counted_as_lines_do_not_pass(tmp_path):
    echoes = np.repeat(fft(ellipse(16, 16, 1)), 3, axis=1)
    result = reconstruct(save_mrd(tmp_path / "a.h5", mrd_header((16, 16, 1)), rows(echoes)), method="zero_filled")
    assert result.fidelity["verdict"] == "fail"
    assert "contradicts the readouts" in result.fidelity["findings"]["header"]
