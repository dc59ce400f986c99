"""Siemens twix and Bruker ParaVision."""

import os
import tracemalloc

import numpy as np
import pytest
import twixtools
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from helpers import DATA, error, fft, mrd_header, needs_data, rss
from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.mri.io import readout_reader
from hybrid_recon.mri.io.mrd import cartesian
from raw_files import (
    bit,
    blocks,
    ellipse,
    magnitude,
    oversampled,
    rows,
    save_bruker,
    save_mrd,
    save_twix,
    twix_measurement,
    with_elements,
)

REAL = DATA.parent / "inputs" / "mri" / "real"
IMAGES = ellipse()
KSPACE, WIDE, TRUTH = fft(IMAGES), oversampled(IMAGES), np.linalg.norm(IMAGES, axis=0)
NOISE = np.random.default_rng(0).normal(size=(3, 4, 64)) + 0j
VENDOR = "<acquisitionSystemInformation><systemVendor>{}</systemVendor></acquisitionSystemInformation>"


def twix(folder, readouts, protocol=None, vb=False):
    """twixtools tells VB by the length of its protocol."""
    return save_twix(folder / "meas.dat", twix_measurement(readouts, protocol, " " * 10000 * vb, vb), vb=vb)


def brightest_at(scan):
    return (scan.grid.affine @ [*np.unravel_index(magnitude(scan).argmax(), scan.grid.shape[::-1])[::-1], 1])[:3]


@pytest.mark.parametrize("vb", [True, False], ids=["VB", "VD"])
def test_twix_slices_echoes_and_what_is_not_the_image(tmp_path, vb):
    readouts = blocks(NOISE[:2], flags=["NOISEADJSCAN"]) + blocks(NOISE[:2], [0], flags=["SYNCDATA"])
    readouts += blocks(9 * WIDE, [16], flags=["PHASCOR"]) + blocks(9 * WIDE, [16], flags=["RTFEEDBACK"])
    for number, height in enumerate((4, -4, 0)):
        for echo in range(2):
            readouts += blocks((5 + height + 10 * echo) * WIDE, Sli=number, Eco=echo, position=(0, 0, height))
    path = twix(tmp_path, readouts, {"lContrasts": 2}, vb)
    scan = load_scan(path)
    assert error(rss(scan.kspace), np.multiply.outer([[1, 5, 9], [11, 15, 19]], TRUTH)) < 1e-5
    assert (
        scan.summary().items()
        >= {"voxel_mm": [2, 2, 4], "te_ms": [4, 9], "thickness_mm": 3, "noise_scan": True}.items()
    )
    assert not scan.warnings
    theirs = twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[0]["mdb"][-1]
    assert (theirs.mdh.Counter.Sli, theirs.mdh.CenterLin) == (2, 16)
    assert error(theirs.data, 15 * WIDE[:, -1]) < 1e-6


def test_twix_takes_its_noise_from_the_adjustment_before_it(tmp_path):
    adjustment = blocks(NOISE, flags=["NOISEADJSCAN"]) + blocks(NOISE[1:], flags=["NOISEADJSCAN"]) + blocks(2 * WIDE)
    path = save_twix(tmp_path / "a.dat", twix_measurement(adjustment), twix_measurement(blocks(WIDE)))
    scan = load_scan(path)
    assert error(scan.calibration_data()["noise"], NOISE[1:].reshape(2, -1)) < 1e-6
    assert error(magnitude(scan)[0], TRUTH) < 1e-5
    assert not scan.warnings


def test_twix_with_two_scans_says_so_and_either_can_be_chosen(tmp_path):
    path = save_twix(
        tmp_path / "a.dat", *(twix_measurement(blocks(gain * WIDE)) for gain in (2, 1)), names=("t1", "t2")
    )
    assert "1 (t1), 2 (t2)" in load_scan(path).warnings[0]
    (tmp_path / "a.yaml").write_text("kind: mri\ndata: a.dat\nmeasurement: 1")
    assert error(magnitude(load_scan(tmp_path / "a.yaml"))[0], 2 * TRUTH) < 1e-5


def test_twix_partial_fourier_and_phase_oversampling(tmp_path):
    wide = oversampled(np.pad(IMAGES, ((0, 0), (4, 4), (0, 0))))
    protocol = {"sKSpace.lPhaseEncodingLines": 40, "sKSpace.dPhaseOversamplingForDialog": 0.25}
    scan = load_scan(twix(tmp_path, blocks(wide[..., 12:], range(10, 40), first=10, centre=(20, 10, 0)), protocol))
    assert error(scan.data[0], np.pad(wide[:, 10:, 12:], ((0, 0), (10, 0), (12, 0)))) < 1e-6
    assert (scan.grid.shape, scan.grid.voxel_mm, scan.warnings) == ((32, 32, 1), pytest.approx((2, 2, 3)), [])


@pytest.mark.parametrize("mode", ["0x2", "0x4", "0x1"], ids=["integrated", "separate", "not said"])
def test_twix_reference_lines(tmp_path, mode):
    separate = mode != "0x2"
    reference = blocks(3 * WIDE, range(10, 22), 10) if separate else blocks(WIDE, range(11, 22, 2))
    readouts = [each | {"flags": ["PATREFSCAN"]} for each in reference] + blocks(WIDE, range(0, 32, 2))
    scan = load_scan(twix(tmp_path, readouts, {"sPat.ucRefScanMode": mode}))
    centre = scan.calibration_data()["reference"][0] / 3 if separate else scan.data[0]
    assert error(centre[:, 10:22], KSPACE[:, 10:22]) < 1e-5
    assert scan.acceleration == (2 if separate else 32 / 22)


@pytest.mark.parametrize("base", [16, 64])
@pytest.mark.parametrize("kspace", [KSPACE, WIDE], ids=["plain", "oversampled"])
def test_the_counters_of_a_pulseq_scan_are_the_truth(tmp_path, kspace, base):
    protocol = {"sKSpace.lBaseResolution": base, "sKSpace.lPhaseEncodingLines": base, "tSequenceFileName": '"pulseq"'}
    scan = load_scan(twix(tmp_path, blocks(kspace, centre=(base, base // 2, 0)), protocol))
    assert error(magnitude(scan)[0], TRUTH) < 1e-5
    assert scan.grid.voxel_mm == pytest.approx((2, 2, 3))
    assert "Pulseq" in scan.warnings[0]
    assert scan.doubts


def test_a_pulseq_protocol_that_fits_its_readouts_is_not_doubted(tmp_path):
    assert not load_scan(twix(tmp_path, blocks(WIDE), {"tSequenceFileName": '"pulseq"'})).doubts


def test_a_point_in_a_twix_slab_lands_at_its_place(tmp_path):
    """Siemens' signal is exp(+2πi k·r) along its phase, read and slice directions, here y, z and x."""
    kz, ky, kx = np.ogrid[-4:4, -16:16, -32:32]
    kspace = np.exp(2j * np.pi * (kz * 6 / 24 + ky * -8 / 64 + kx * 10 / 128))[:, None]
    place = {"position": (1, 2, 3), "quaternion": (0.5, 0.5, 0.5, 0.5), "centre": (32, 16, 4)}
    protocol = {"sKSpace.ucDimension": "0x4", "sKSpace.lPartitions": 8, "sSliceArray.asSlice[0].dThickness": 24}
    scan = load_scan(twix(tmp_path, [each for z in range(8) for each in blocks(kspace[z], Par=z, **place)], protocol))
    assert brightest_at(scan) == pytest.approx([1 + 6, 2 - 8, 3 + 10], abs=1e-4)


def test_siemens_table_offset_is_added_to_the_position(tmp_path):
    facts = '<ParamLong."lGlobalTablePosTra"> { -120 }\n'
    path = save_twix(tmp_path / "a.dat", twix_measurement(blocks(WIDE, position=(0, 0, 10)), meas=facts))
    assert load_scan(path).grid.affine[2, 3] == pytest.approx(-110)


@pytest.mark.parametrize(("vendor", "z"), [("SIEMENS", -110), ("other", 10)])
def test_a_converted_table_offset_is_added_or_the_frame_of_reference_dropped(tmp_path, vendor, z):
    offset = "<relativeTablePosition><x>0</x><y>0</y><z>-120</z></relativeTablePosition>"
    facts = f"<measurementInformation>{offset}<frameOfReferenceUID>1.2</frameOfReferenceUID></measurementInformation>"
    xml = with_elements(mrd_header((32, 32, 1)), facts + VENDOR.format(vendor))
    scan = load_scan(save_mrd(tmp_path / "a.h5", xml, rows(KSPACE, position=(0, 0, 10))))
    assert (scan.grid.affine[2, 3], "FrameOfReferenceUID" in scan.acquisition) == (z, vendor == "SIEMENS")


def test_converted_lines_of_another_gain_stay_in_the_image(tmp_path):
    xml = with_elements(mrd_header((32, 32, 1)), VENDOR.format("SIEMENS"))
    scan = load_scan(save_mrd(tmp_path / "a.h5", xml, rows(KSPACE, flags=bit(29) * (np.arange(32) < 10))))
    assert error(scan.data[0], KSPACE) < 1e-6
    assert "10 readouts ask for a gain correction" in scan.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_twix_name_in_either_encoding(tmp_path, encoding):
    name = "Šimà^Zoë".encode(encoding)
    facts = f'<ParamString."tPatientName"> {{ "{"?" * len(name)}" }}\n<ParamString."tUnit"> {{ "!m" }}\n'
    measurement = (
        twix_measurement(blocks(WIDE), meas=facts).replace(b"?" * len(name), name).replace(b'"!m"', b'"\xb5m"')
    )
    assert load_scan(save_twix(tmp_path / "a.dat", measurement)).acquisition["PatientName"] == "Šimà^Zoë"


def test_a_large_twix_file_is_never_in_memory_whole(tmp_path, monkeypatch):
    wide = oversampled(ellipse(32, 128, 16))
    readouts = [each for z in range(8) for each in blocks(wide, Sli=z, position=(0, 0, 3 * z))]
    path = twix(tmp_path, readouts, {"sKSpace.lBaseResolution": 128, "sSliceArray.asSlice[0].dReadoutFOV": 256})
    small = load_scan(path)
    monkeypatch.setattr(cartesian, "LARGE_BYTES", 0)
    tracemalloc.start()
    large, peak = load_scan(path), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * path.stat().st_size
    assert error(large.data, small.data) < 1e-6


@pytest.mark.parametrize(
    ("protocol", "cause"),
    [
        ({"sKSpace.ucTrajectory": "0x4"}, "spiral"),
        ({"sKSpace.ucTrajectory": "0x8"}, "BLADE"),
        ({"sSliceAcceleration.lMultiBandFactor": 3}, "multiband scan, with 3 slices"),
        ({"sKSpace.lBaseResolution": 0}, "no imaging scan"),
        ({"alTE[99999999]": 1}, "protocol is damaged"),
    ],
    ids=str,
)
def test_twix_faults(tmp_path, protocol, cause):
    with pytest.raises(InputError, match=f"meas.dat: .*{cause}"):
        load_scan(twix(tmp_path, blocks(WIDE), protocol))


@pytest.mark.parametrize("vb", [True, False], ids=["VB", "VD"])
def test_a_truncated_twix_file(tmp_path, vb):
    os.truncate(path := twix(tmp_path, blocks(WIDE), vb=vb), 20000)
    with pytest.raises(InputError, match="truncated Siemens twix"):
        load_scan(path)


def test_a_missing_package_gives_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr(readout_reader, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'hybrid-recon\[siemens\]'"):
        load_scan(twix(tmp_path, blocks(WIDE)))


@needs_data
def test_measured_twix_is_its_ismrmrd_with_the_phantoms_bubble_on_top():
    scan = load_scan(REAL / "twixtools_gre.dat")
    assert error(scan.data, load_scan(REAL / "twixtools_gre_mrd.h5").data) < 1e-6
    assert scan.grid.affine @ [80, 80, 0, 1] == pytest.approx([-2.59, 53.92, -54, 1], abs=0.01)
    # Air flattens one end of the round phantom. The patient lies supine, so that end is anterior: lower y.
    widths = (magnitude(scan)[0] > 0.4 * np.percentile(magnitude(scan), 75)).sum(1)
    ends = np.flatnonzero(widths > 10)[[2, -3]]
    flat, round_ = ends[np.argsort(-widths[ends])]
    assert (scan.grid.affine @ [80, flat, 0, 1])[1] < (scan.grid.affine @ [80, round_, 0, 1])[1]


def in_file_order(kspace):
    """(..., coil, line, sample) -> (readout, coil, sample)."""
    return np.moveaxis(kspace, -3, -2).reshape(-1, kspace.shape[-3], kspace.shape[-1])


@pytest.mark.parametrize("factor", ["ACQ_phase_factor", "ACQ_rare_factor"])
def test_bruker_echo_trains_of_interleaved_slices(tmp_path, factor):
    steps, order = np.arange(-16, 16).reshape(4, 8).T, [0, 2, 1]
    readouts = np.concatenate([in_file_order((z + 1) * KSPACE[:, train + 16]) for train in steps for z in order])
    loops = {"NI": 3, "NSLICES": 3, factor: 4, "ACQ_obj_order": order, "PVM_EncSteps1": steps.ravel()}
    scan = load_scan(save_bruker(tmp_path / "5", readouts, **loops, ACQ_slice_offset=[-1, 0, 1], BYTORDA="big"))
    assert error(magnitude(scan) / 1e6, np.multiply.outer([1, 2, 3], TRUTH)) < 1e-4
    assert (scan.grid.voxel_mm, scan.acquisition["SliceThickness"], scan.warnings) == ((0.5, 0.5, 1), 0.5, [])
    assert find_scans(tmp_path) == [tmp_path / "5"]


def test_bruker_echoes_of_both_directions_with_oversampling(tmp_path):
    readouts = in_file_order(np.stack([WIDE, 0.5 * WIDE[..., ::-1]], 2).reshape(2, 64, 64))
    loops = {"NI": 2, "ACQ_n_echo_images": 2, "EchoAcqMode": "allEchoes", "ACQ_echo_time": [3, 6]}
    scan = load_scan(save_bruker(tmp_path, readouts, **loops, PVM_AntiAlias=[2, 1]) / "fid")
    assert error(scan.kspace[:, 0] / 1e6, [KSPACE, 0.5 * KSPACE]) < 1e-4
    assert scan.acquisition["EchoTime"] == [3, 6]


def test_a_bruker_volume_of_paravision_360(tmp_path):
    profile = np.array([0, 1, 2, 3, 3, 2, 2, 1])
    readouts = in_file_order(fft(IMAGES * profile[:, None, None, None], (0, 2, 3)))
    # It lists its encodings, which here are in no order and leave out the corners.
    z, y = np.divmod(order := np.random.default_rng(0).permutation(256), 32)
    kept = (np.abs(z - 4) < 4) | (np.abs(y - 16) < 15)
    readouts, steps = readouts[order[kept]], {"PVM_EncGenSteps1": y[kept] - 16, "PVM_EncGenSteps2": z[kept] - 4}
    sizes = {"ACQ_dim": 3, "PVM_Matrix": [32, 32, 8], "PVM_EncMatrix": [32, 32, 8], "PVM_Fov": [16, 16, 8]}
    job = {"ACQ_sw_version": "<PV-360.3.0>", "ACQ_patient_pos": "Head_Prone", "ACQ_word_size": "_32_BIT"}
    job["ACQ_jobs"] = "( 1 )\n(64, 1, 0, 256, 101, 50000, 256, 1, <job0>)"
    scan = load_scan(save_bruker(tmp_path, readouts, "rawdata.job0", **sizes, **job, **steps))
    assert error(magnitude(scan) / 1e6, np.multiply.outer(profile, TRUTH)) < 1e-3
    assert scan.grid.voxel_mm == (0.5, 0.5, 1)


def test_bruker_parameters_in_latin_1(tmp_path):
    acqp = save_bruker(tmp_path, in_file_order(KSPACE), ACQ_protocol_name="( 64 )\n<50 µm>") / "acqp"
    acqp.write_bytes(acqp.read_text().encode("latin1"))
    assert load_scan(tmp_path).summary()["protocol"] == "50 µm"


def test_a_bruker_phase_offset_moves_the_field_of_view_and_not_the_object(tmp_path):
    centred, moved = (load_scan(save_bruker(tmp_path, in_file_order(KSPACE), ACQ_phase1_offset=[mm])) for mm in (0, 2))
    assert error(magnitude(moved), np.roll(magnitude(centred), 4, 1)) < 1e-4
    assert brightest_at(moved) == pytest.approx(brightest_at(centred))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Method": "<Bruker:EPI>"}, "an echo-planar Bruker scan"),
        ({"Method": "<Bruker:UTE3D>"}, "a radial Bruker scan"),
        ({"Method": "<Bruker:PRESS>"}, "a spectroscopy Bruker scan"),
        ({"NR": 2}, "fid is truncated"),
        ({"NR": 10**9}, "impossible size"),
        ({"PVM_EncSteps1": "( 32 )\n@999999999*(0)"}, "larger than any"),
    ],
    ids=str,
)
def test_bruker_faults(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(save_bruker(tmp_path, in_file_order(KSPACE), **changes))


@needs_data
def test_three_measured_bruker_planes_agree_where_they_cross():
    scan = load_scan(REAL / "bruker")
    assert scan.grid.voxel_mm[:2] == pytest.approx((25 / 128, 25 / 128))
    affines, images = scan.grid.slice_affines, magnitude(scan)
    line = np.array([[mm, 1.2, 1.2, 1] for mm in np.linspace(-10, 10, 100)]).T
    profiles = []
    for z in (0, 2):  # The axial and the coronal plane, beside the bands that each saturates in the other.
        x, y = np.rint(np.linalg.solve(affines[z], line)[:2]).astype(int)
        profiles.append(images[z, y, x])
    assert np.corrcoef(*profiles)[0, 1] > np.corrcoef(profiles[0], profiles[1][::-1])[0, 1] + 0.1


def sound_files(folder):
    table, xml = rows(KSPACE[:, 8:24, 8:24]), mrd_header((16, 16, 1)).encode()
    messages = b"".join(b"\xf0\x03" + row["head"].tobytes() + row["data"].tobytes() for row in table)
    (folder / "a.mrd").write_bytes(b"\3\0" + len(xml).to_bytes(4, "little") + xml + messages)
    readouts, bruker = blocks(WIDE[:1, :, 24:40]), save_bruker(folder / "1", in_file_order(KSPACE))
    vb = save_twix(folder / "vb.dat", twix_measurement(readouts, vb=True), vb=True)
    return [folder / "a.mrd", vb, twix(folder, readouts), bruker / "acqp", bruker / "method"]


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.integers(0, 4), st.integers(0, 1600), st.sampled_from([b"\0", b"\xff" * 4, b"9", b"-", b"\x7f\x01", b"", None])
)
def test_a_damaged_file_gives_a_sound_scan_or_one_line(tmp_path, which, at, patch):
    path = sound_files(tmp_path)[which]
    content = path.read_bytes()
    at = (at + 10240 * (which == 2 and at > 40)) % len(content)
    path.write_bytes(content[:at] + (b"" if patch is None else patch + content[at + max(len(patch), 1) :]))
    try:
        scan = load_scan(path)
    except InputError as refusal:
        assert "\n" not in str(refusal)  # noqa: PT017
    else:
        assert scan.data.isfinite().all()
        assert np.isfinite(scan.grid.affine).all()
