"""CT descriptions, Data Exchange and RTK files, and what real detectors and scans do to the data."""

import json
from dataclasses import replace

import h5py
import itk
import nibabel
import numpy as np
import pytest
import torch
import yaml

from helpers import DATA, describe, error, needs_data, read_nifti
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.formats.readers import find_scans
from scripts.peers.xray import Rtk
from xray_helpers import CONE, ELLIPSOIDS, FAN, PARALLEL, describe_ct, exact_sinogram, voxelised

SINOGRAM, TRUTH = exact_sinogram(FAN), voxelised(FAN)


def plain(scan, **options):
    return reconstruct(scan, "pd_unet", **{"method": "fbp", **options})


@pytest.mark.parametrize(
    "geometry",
    [PARALLEL, FAN, replace(FAN, detector="arc", column_offset_mm=3.3), CONE],
    ids=["parallel", "fan", "arc", "cone"],
)
@pytest.mark.slow
def test_a_description_gives_attenuation_and_a_matching_operator(tmp_path, geometry):
    scan, truth = load_scan(describe_ct(tmp_path, geometry)), voxelised(geometry)
    assert error(plain(scan).image, truth) < 0.06
    if geometry.beam != "cone":  # The body is longer than the cone's image.
        assert error(scan.operator(torch.from_numpy(truth)), scan.data) < 0.02
    assert not scan.warnings


def test_counts_darks_and_water_give_hounsfield_units_in_the_right_place(tmp_path):
    flat = np.linspace(9000, 12000, FAN.columns)
    counts = (flat * np.exp(-SINOGRAM) + 100)[:, 0].T
    keys = {"axes": ["column", "view"], "values": "counts", "photons": flat + 100, "dark": 100, "water_per_mm": 0.02}
    path = describe_ct(tmp_path, FAN, counts, **keys)
    main(["run", "pd_unet", str(path), "--method", "fbp", "--output_dir", str(tmp_path)])
    image = read_nifti(tmp_path / "scan" / "image.nii.gz")
    assert error(image + 1000, TRUTH * 50_000) < 0.06
    assert abs(image[0, 30:40, 15:30].mean()) < 3
    insert = np.argwhere(image.T > 500).mean(0)
    ras = nibabel.affines.apply_affine(nibabel.load(tmp_path / "scan" / "image.nii.gz").affine, insert)
    assert ras == pytest.approx([-12, 9, 0], abs=0.2)
    assert json.loads((tmp_path / "scan" / "report.json").read_text())["units"] == "HU"


def test_energies_are_the_fourth_axis_and_stay_attenuation(tmp_path):
    photons = np.array([1e4, 3e3])
    counts = photons * np.exp(-SINOGRAM[..., None] * [1, 0.5])
    keys = {"axes": ["view", "row", "column", "energy"], "photons": photons.tolist(), "energies_kev": [40, 80]}
    scan = load_scan(describe_ct(tmp_path, FAN, counts, values="counts", water_per_mm=0.02, **keys))
    truth = np.stack([TRUTH, TRUTH / 2])
    assert error(plain(scan).image, truth) < 0.06
    assert error(scan.operator(torch.from_numpy(truth)), scan.data) < 0.02


ANGLES = {
    "descending": np.arange(360.0)[::-1],
    "shuffled and uneven": np.random.default_rng(0).uniform(0, 360, 500),
    "past 360": np.arange(200.0, 700),
    "both 0 and 360": np.linspace(0, 360, 241),
    "short, across 0": np.arange(-100.0, 125),
}


@pytest.mark.parametrize("method", ["fbp", "bilinear_fbp", "pd_unet"])
@pytest.mark.parametrize("angles", ANGLES.values(), ids=ANGLES)
@pytest.mark.slow
def test_any_angles(tmp_path, angles, method):
    result = plain(describe_ct(tmp_path, replace(FAN, angles_deg=angles)), method=method)
    assert error(result.image, TRUTH) < 0.08
    assert not result.warnings


def test_too_short_an_arc_gets_a_warning(tmp_path):
    assert "cover 120°" in load_scan(describe_ct(tmp_path, FAN.subset(slice(120)))).warnings[0]


@pytest.mark.slow
def test_a_helical_scan_whose_angles_start_again_at_360(tmp_path):
    geometry = replace(CONE, angles_deg=np.arange(0, 1440, 3), rows=10).helical(10)
    path = describe_ct(tmp_path, geometry, scanner={"feed_mm_per_turn": 10, "angles_deg": list(range(0, 360, 3)) * 4})
    assert error(plain(path).image, voxelised(geometry)) < 0.08


AXES = {
    "parallel, half a turn": PARALLEL,
    "parallel, 12 views": PARALLEL.subset(slice(0, None, 16)),
    "fan": FAN,
    "fan, 23 views": FAN.subset(slice(0, None, 16)),
    "fan, short": FAN.subset(slice(230)),
    "arc": replace(FAN, detector="arc"),
    "cone": CONE.subset(slice(0, None, 3)),
    "truncated, 0 to 180": replace(PARALLEL, angles_deg=np.arange(181), columns=60),
    "shifted to one side": replace(FAN, columns=70, column_offset_mm=22),
}


@pytest.mark.parametrize("geometry", AXES.values(), ids=AXES)
@pytest.mark.slow
def test_the_rotation_axis_is_found(tmp_path, geometry):
    geometry = replace(geometry, column_offset_mm=geometry.column_offset_mm - 4.4)
    noisy = exact_sinogram(geometry) + np.random.default_rng(0).normal(0.005, 0.01, geometry.sinogram_shape)
    scan = load_scan(describe_ct(tmp_path, geometry, noisy, scanner={"column_offset_mm": "AUTO"}))
    assert scan.summary()["column_offset_mm"] == pytest.approx(geometry.column_offset_mm, abs=geometry.column_mm / 4)


@pytest.mark.parametrize("method", ["fbp", "tv", "pd_unet"])
@pytest.mark.slow
def test_the_pixel_size_does_not_change_the_attenuation(tmp_path, method):
    images = []
    for size in (0.005, 5):
        lengths = {"column_mm": 1.1 * size, "source_to_center_mm": 120 * size, "source_to_detector_mm": 200 * size}
        geometry = replace(FAN.subset(slice(0, None, 8)), voxel_mm=(size, 1.1 * size, size), **lengths)
        images.append(plain(describe_ct(tmp_path, geometry, SINOGRAM[::8] * size), method=method, tv_iterations=30))
    assert error(images[0].image, images[1].image) < 1e-3
    assert float(images[0].image[0, 30:40, 15:30].mean()) == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize("method", ["fbp", "tv", "pd_unet"])
@pytest.mark.slow
def test_unusable_values_get_no_weight_and_are_counted(tmp_path, method):
    geometry = FAN.subset(slice(0, None, 4))
    counts = 1e4 * np.exp(-SINOGRAM[::4])
    clean = plain(
        describe_ct(tmp_path, geometry, counts, values="counts", photons=1e4), method=method, tv_iterations=30
    )
    bad = np.arange(FAN.columns) == 70
    counts[..., 70], counts[..., 40], counts[..., 55] = 1e9, 0, 65535
    counts[3, 0, 60], counts[4, 0, 61], counts[9, 0, :40] = -5, np.inf, np.nan
    scan = load_scan(describe_ct(tmp_path, geometry, counts, values="counts", photons=1e4, bad_pixels=bad))
    result = plain(scan, method=method, tv_iterations=30)
    assert error(result.image, TRUTH) < error(clean.image, TRUTH) + 0.005
    assert result.warnings == [
        "Some values were given no weight: 41 NaN or infinite, 90 marked as bad pixels, 91 zero or negative counts, "
        "90 in stuck pixels."
    ]
    assert scan.summary()["unusable_values"] == 312


@pytest.mark.parametrize("method", ["tv", "pd_unet"])
def test_an_image_smaller_than_the_object_has_no_bright_rim(tmp_path, method):
    geometry = replace(FAN.subset(slice(0, None, 8)), image_shape=(30, 24, 1))
    image = plain(describe_ct(tmp_path, geometry), method=method, tv_iterations=60).image
    assert error(image, voxelised(geometry)) < 0.05


def test_the_default_image_spans_the_detector(tmp_path):
    grid = load_scan(describe_ct(tmp_path, CONE.subset(slice(0, None, 30)), image=None)).grid
    assert (grid.shape, grid.voxel_mm) == ((128, 128, 28), pytest.approx((0.66, 0.66, 0.96)))
    grid = load_scan(describe_ct(tmp_path, PARALLEL, image={"shape": [32, 32]})).grid
    assert grid.voxel_mm[:2] == pytest.approx((2.8, 2.8))


def test_an_empty_slice_stays_empty(tmp_path):
    geometry = replace(PARALLEL, image_shape=(64, 56, 2))
    image = plain(describe_ct(tmp_path, geometry, exact_sinogram(geometry) * [[0], [1]]), method="pd_unet").image
    assert not image[0].any()
    assert error(image[1], voxelised(geometry)[1]) < 0.05


FAULTS = [
    ({"scanner": {"angles_deg": np.radians(np.arange(360)).tolist()}}, "looks like radians"),
    ({"scanner": {"angles_deg": {"start": 0, "step": 0.01745}}}, "looks like radians"),
    ({"scanner": {"angles_deg": {"stpe": 1}}}, "unknown key 'geometry.angles_deg.stpe'; did you mean 'step'"),
    ({"scanner": {"angles_deg": [0, "x"]}}, r"geometry.angles_deg.1: input should be a valid number"),
    ({"scanner": {"angles_deg": [0, 90]}}, "2 angles for 360 views"),
    ({"scanner": {"colum_mm": 1}}, "did you mean 'column_mm'"),
    ({"scanner": {"column_offset_mm": "left"}}, "geometry.column_offset_mm: input should be"),
    ({"scanner": {"source_to_center_mm": None}}, "'geometry.source_to_center_mm' is missing"),
    ({"scanner": {"source_to_detector_mm": 80}}, "both count from the source"),
    ({"scanner": {"feed_mm_per_turn": 5}}, "needs `beam: cone`"),
    ({"scanner": {"beam": "pencil"}}, "'parallel', 'fan' or 'cone'"),
    ({"values": "counts"}, "needs `photons`"),
    ({"values": "counts", "photons": 0}, "photons must be above 0"),
    ({"values": "counts", "photons": [1, 2]}, "2 values for 1 energies"),
    ({"values": "counts", "photons": np.ones(5)}, r"photons has the shape \(5,\)"),
    ({"image": {"shape": [400, 400], "voxel_mm": [1, 1]}}, "reach the source's circle"),
    ({"image": {"shape": [64, 64, 3]}}, "3 slices, and the data has 1 rows"),
    ({"image": {"shape": [10**6, 10**6]}}, "declares a size"),
    ({"sinogram": SINOGRAM * np.nan}, "no usable values"),
    ({"sinogram": SINOGRAM * 1j}, "complex values"),
]


@pytest.mark.parametrize(("keys", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_faults_name_the_file_and_the_cause(tmp_path, keys, cause):
    with pytest.raises(InputError, match=f"scan.yaml: .*{cause}"):
        load_scan(describe_ct(tmp_path, FAN, **{"sinogram": SINOGRAM, **keys}))


def test_a_scan_for_the_other_bundle_names_it(tmp_path):
    with pytest.raises(SystemExit, match=r"scan\.yaml: is a CT scan.*use the bundle pd_unet"):
        main(["run", "acs", str(describe_ct(tmp_path, FAN)), "--output_dir", str(tmp_path)])
    with pytest.raises(InputError, match=r"is a Cartesian MRI scan.*use the bundle acs"):
        plain(describe(tmp_path, np.ones((2, 16, 16), complex)))


def write_data_exchange(path, order="theta:y:x", radians=False, pixel=(0.7e-3, None)):
    geometry = replace(PARALLEL, image_shape=(128, 128, 2), voxel_mm=(0.7, 0.7, 0.7), column_offset_mm=-2.1)
    flat, dark = np.random.default_rng(0).uniform(2e4, 3e4, (2, 128)), 500
    frames = {"data": flat * np.exp(-exact_sinogram(geometry)), "data_white": flat * [[[0.9]], [[1.1]]]}
    with h5py.File(path, "w") as file:
        for name, values in (frames | {"data_dark": np.zeros((3, 2, 128))}).items():
            stored = (
                (values + dark).astype(np.uint16).transpose([["theta", "y", "x"].index(a) for a in order.split(":")])
            )
            file.create_dataset(f"exchange/{name}", data=stored).attrs["axes"] = order
        file["exchange/theta"] = np.radians(geometry.angles_deg) if radians else geometry.angles_deg
        file["exchange/theta"].attrs["units"] = np.bytes_("radians" if radians else "deg")
        size = file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=pixel[0])
        size.attrs.update({"units": pixel[1]} if pixel[1] else {})
    return voxelised(geometry)


@pytest.mark.parametrize("options", [{}, {"order": "y:theta:x", "radians": True, "pixel": (700, "microns")}])
def test_data_exchange(tmp_path, options):
    truth = write_data_exchange(tmp_path / "scan.H5", **options)
    result = plain(tmp_path / "scan.H5")
    assert error(result.image[:, 20:-20, 20:-20], truth[:, 20:-20, 20:-20]) < 0.05
    assert (result.grid.voxel_mm, result.warnings) == (pytest.approx((0.7, 0.7, 0.7)), [])


def test_a_pixel_size_of_unknown_units_is_not_guessed(tmp_path):
    write_data_exchange(tmp_path / "scan.h5", pixel=(0.65, None))
    assert "no pixel size" in load_scan(tmp_path / "scan.h5").warnings[0]


@needs_data
@pytest.mark.slow
def test_the_axes_of_the_measured_scans(tmp_path):
    tooth = load_scan(DATA / "measured" / "tooth.h5")
    assert 319.5 - tooth.summary()["column_offset_mm"] == pytest.approx(295.5, abs=0.5)
    with np.load(DATA / "measured" / "quail.npz") as quail:
        lengths = {"column_mm": 0.2, "source_to_center_mm": 252, "source_to_detector_mm": 420}
        geometry = replace(FAN, angles_deg=quail["angles_deg"], **lengths)
        path = describe_ct(tmp_path, geometry, quail["sinogram"][1][:, None], scanner={"column_offset_mm": "auto"})
    assert 275.5 - load_scan(path).summary()["column_offset_mm"] / 0.2 == pytest.approx(275.2, abs=0.4)


RTK_GRID = replace(CONE, angles_deg=np.arange(0, 360, 4), columns=112, rows=44)
SHORT_BODY = [((0, 0, 0), (28, 24, 8), 0.02), ELLIPSOIDS[1]]
ORBITS = {
    "plain": lambda a: (120, 200, a, 2.5, -1.5),
    "wobbling": lambda a: (120, 200 + np.cos(a), a, 2 * np.sin(a / 20), np.cos(a / 30)),
    "tilted, with the source aside": lambda a: (120, 200, a, 1, 0, 1.0, 4.0, 3.0, 0.5),
    "mirrored": lambda a: (120, 200, a, 0, 0, 0, 180.0),
    "a C-arm": lambda a: (120 + 10 * np.cos(np.radians(2 * a)), 200, a, 0, 0, 3 * np.sin(np.radians(2 * a)), 2.0),
}


def write_rtk(folder, orbit, name="projections.mha"):
    """Has RTK itself project a phantom and write both files."""
    peer = Rtk(RTK_GRID)
    peer.orbit.Clear()
    for angle in RTK_GRID.angles_deg:
        peer.orbit.AddProjection(*map(float, orbit(angle)))
    itk.imwrite(peer.views(peer.forward(voxelised(RTK_GRID, SHORT_BODY))), str(folder / name))
    writer = itk.RTK.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(folder / "geometry.xml"))
    writer.SetObject(peer.orbit)
    writer.WriteFile()


@pytest.mark.parametrize("orbit", ORBITS, ids=ORBITS)
@pytest.mark.slow
def test_rtk_geometries(tmp_path, orbit):
    write_rtk(tmp_path, ORBITS[orbit], "views.nii.gz" if orbit == "plain" else "views.mha")
    image = {"shape": list(CONE.image_shape), "voxel_mm": list(CONE.voxel_mm)}
    content = {"kind": "ct", "data": next(tmp_path.glob("views*")).name, "geometry": "geometry.xml", "image": image}
    (tmp_path / "scan.yaml").write_text(yaml.safe_dump(content))
    scan, truth = load_scan(tmp_path / "scan.yaml"), voxelised(RTK_GRID, SHORT_BODY)
    seen = slice(None) if scan.measured is None else scan.measured[0]
    assert error(scan.operator(torch.from_numpy(truth))[seen], scan.data[seen]) < 0.02
    assert error(plain(scan).image, truth) < 0.15
    assert len(scan.warnings) == {"plain": 0, "a C-arm": 2}.get(orbit, 1)
    assert find_scans(tmp_path) == [tmp_path / "scan.yaml"]


@pytest.mark.slow
def test_a_binned_part_of_an_rtk_scan_lies_in_its_place_and_passes(tmp_path):
    write_rtk(tmp_path, ORBITS["plain"])
    keys = {"kind": "ct", "data": "projections.mha", "geometry": "geometry.xml", "binning": 3}
    for first in (0, 14):
        (tmp_path / "scan.yaml").write_text(yaml.safe_dump(keys | {"rows": [first, 44]}))
        result = reconstruct(tmp_path / "scan.yaml", "deep_ir", method="fbp")
        insert = np.argwhere(result.image.numpy().T > 0.032).mean(0)
        assert nibabel.affines.apply_affine(result.grid.affine, insert) == pytest.approx([12, -9, 2], abs=1)
        assert result.fidelity["verdict"] == plain(tmp_path / "scan.yaml").fidelity["verdict"] == "pass"


@pytest.mark.slow
def test_either_rtk_file_loads_without_a_description(tmp_path):
    write_rtk(tmp_path, ORBITS["plain"])
    (tmp_path / "fdk.mha").touch()
    assert find_scans(tmp_path) == [tmp_path / "geometry.xml"]
    scans = [load_scan(tmp_path / name) for name in ("geometry.xml", "projections.mha")]
    assert torch.equal(scans[0].data, scans[1].data)
    assert (scans[0].geometry.column_offset_mm, scans[0].geometry.row_offset_mm) == pytest.approx((2.5, -1.5))
    (tmp_path / "projections.mha").rename(tmp_path / "other.mha")
    with pytest.raises(InputError, match="2 images beside it"):
        load_scan(tmp_path / "geometry.xml")


def test_a_folder_passes_over_a_described_file_of_angles(tmp_path):
    np.save(tmp_path / "angles.npy", FAN.angles_deg)
    path = describe_ct(tmp_path, FAN, scanner={"angles_deg": "angles.npy"})
    assert find_scans(tmp_path) == [path]
    assert error(plain(path).image, TRUTH) < 0.06
