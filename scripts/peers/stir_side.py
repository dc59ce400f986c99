"""STIR's part of `compare_with_stir`. STIR's own Python runs this, with a job and its numbers, in a working folder.

A job prints the processor time that its reconstruction took, without the start of Python or the reading of files.
"""

import sys
import time
from typing import Any

import numpy as np
import stir

RINGS, CRYSTALS, COLUMNS, RADIUS_MM, RING_MM, VOXEL_MM = 16, 256, 84, 250, 6, 4
TOF_BINS, TOF_BIN_PS, TOF_FWHM_PS = 7, 330, 450
RANDOMS, SCATTER = 0.2, 0.3  # over the trues


def small_scanner(tof: bool) -> Any:
    scanner = stir.Scanner(stir.Scanner.User_defined_scanner)
    settings = {
        **{"num_rings": RINGS, "num_detectors_per_ring": CRYSTALS, "inner_ring_radius": RADIUS_MM},
        **{"ring_spacing": RING_MM, "default_bin_size": np.pi * RADIUS_MM / CRYSTALS, "num_detector_layers": 1},
        **{"max_num_non_arccorrected_bins": COLUMNS, "default_num_arccorrected_bins": COLUMNS},
        **{
            f"num_{way}_crystals_per_{unit}": 8 for way in ("axial", "transaxial") for unit in ("block", "singles_unit")
        },
        **{"num_axial_blocks_per_bucket": 1, "num_transaxial_blocks_per_bucket": 1},
        **{"energy_resolution": 0.13, "reference_energy": 511},
    }
    if tof:
        settings |= {"max_num_timing_poss": TOF_BINS, "size_of_timing_poss": TOF_BIN_PS}
        settings["timing_resolution"] = TOF_FWHM_PS
    for name, value in settings.items():
        getattr(scanner, f"set_{name}")(value)
    scanner.set_up()
    return scanner


def exam() -> Any:
    info = stir.ExamInfo(stir.ImagingModality(stir.ImagingModality.PT))
    info.set_low_energy_thres(425)
    info.set_high_energy_thres(650)
    return info


def image_of(values: np.ndarray, voxel_mm: float, ring_mm: float = RING_MM) -> Any:
    """From (z, y, x), with an odd side."""
    half, slices = values.shape[1] // 2, len(values)
    corners = stir.Int3BasicCoordinate((0, -half, -half)), stir.Int3BasicCoordinate((slices - 1, half, half))
    origin, spacing = (
        stir.FloatCartesianCoordinate3D(0, 0, 0),
        stir.FloatCartesianCoordinate3D(ring_mm / 2, voxel_mm, voxel_mm),
    )
    image = stir.FloatVoxelsOnCartesianGrid(exam(), stir.IndexRange3D(*corners), origin, spacing)
    image.fill(np.ascontiguousarray(values, np.float32))
    return image


def sinogram_of(layout: Any, values: Any = 0.0) -> Any:
    data = stir.ProjDataInMemory(exam(), layout)
    data.fill(np.ascontiguousarray(np.broadcast_to(values, data.as_array().shape), np.float32))
    return data


def ray_tracing(rays: float) -> Any:
    matrix = stir.ProjMatrixByBinUsingRayTracing()
    matrix.set_num_tangential_LORs(int(rays))
    return matrix


def integrals(image: Any, layout: Any, rays: int = 3) -> np.ndarray:
    """In mm, where STIR's are in voxels."""
    projector, data = stir.ForwardProjectorByBinUsingProjMatrixByBin(ray_tracing(rays)), sinogram_of(layout)
    projector.set_up(layout, image)
    projector.forward_project(data, image)
    return data.as_array() * image.get_voxel_size().x()


def scatter_shape(layout: Any, activity: Any, water: Any) -> np.ndarray:
    simulation = stir.SingleScatterSimulation()
    simulation.set_exam_info(exam())
    simulation.set_template_proj_data_info(layout)
    simulation.set_activity_image_sptr(activity)
    simulation.set_density_image_sptr(water)
    simulation.set_randomly_place_scatter_points(False)
    simulation.downsample_scanner(6, 48)
    simulation.set_up()
    simulation.process_data()
    coarse = simulation.get_output_proj_data()
    fine, ones = sinogram_of(layout), sinogram_of(layout, 1.0)
    stir.ScatterEstimation.upsample_and_fit_scatter_estimate(
        fine, ones, coarse, stir.TrivialBinNormalisation(), ones, 1, 1, 1
    )
    return fine.as_array().clip(0)


def simulate(trues: float, finer: float, tof: float) -> None:
    """Of activity.npy and water.npy, in 1/cm, whose pixels are `finer` than the reconstruction's.

    STIR's TOF matrix is far larger, so a scan with TOF has half of the views and a third of the segments.
    STIR simulates scatter without TOF, and it is shared evenly among the bins.
    """
    sizes = (4, CRYSTALS // 4) if tof else (13, CRYSTALS // 2)
    layout, plain = (
        stir.ProjDataInfo.construct_proj_data_info(small_scanner(bool(timed)), 3, *sizes, COLUMNS, False, int(timed))
        for timed in (tof, 0)
    )
    arrays, rng, n = [np.load(f"{name}.npy") for name in ("activity", "water")], np.random.default_rng(0), int(finer)
    activity, water = (image_of(each, VOXEL_MM / finer) for each in arrays)
    coarse = (image_of(each[:, n // 2 :: n, n // 2 :: n], VOXEL_MM) for each in arrays)
    factors, lines = np.exp(-integrals(water, plain) / 10), integrals(activity, layout)
    gains = rng.uniform(0.8, 1.2, factors.shape)
    gains *= trues / (gains * factors * lines).sum()
    scatter = np.broadcast_to(scatter_shape(plain, *coarse) * gains, lines.shape)
    scatter, randoms = scatter * SCATTER * trues / scatter.sum(), np.full(lines.shape, RANDOMS * trues / lines.size)
    prompts = rng.poisson(gains * factors * lines + scatter + randoms)
    for name, values in {"prompts": prompts, "randoms": randoms, "scatter": scatter}.items():
        sinogram_of(layout, values).write_to_file(f"{name}.hs")
    for name, values in {"gains": gains, "factors": factors}.items():
        sinogram_of(plain, values).write_to_file(f"{name}.hs")
    water.write_to_file("water.hv")


def likelihood(rays: float, *prior: float) -> Any:
    """With the relative-difference prior, if its weight, gamma and epsilon are given."""
    prompts, randoms, scatter, gains, factors = (
        stir.ProjDataInMemory.read_from_file(f"{name}.hs")
        for name in ("prompts", "randoms", "scatter", "gains", "factors")
    )
    efficiency = gains.as_array() * factors.as_array() * VOXEL_MM
    objective = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
    objective.set_proj_data_sptr(prompts)
    background = (randoms.as_array() + scatter.as_array()) / efficiency
    objective.set_additive_proj_data_sptr(sinogram_of(prompts.get_proj_data_info(), background))
    inverse = sinogram_of(prompts.get_proj_data_info().create_non_tof_clone(), 1 / efficiency)
    objective.set_normalisation_sptr(stir.BinNormalisationFromProjData(inverse))
    objective.set_projector_pair_sptr(stir.ProjectorByBinPairUsingProjMatrixByBin(ray_tracing(rays)))
    if prior:
        penalty = stir.RelativeDifferencePrior3DFloat()
        for name, value in zip(("penalisation_factor", "gamma", "epsilon"), prior, strict=True):
            getattr(penalty, f"set_{name}")(value)
        objective.set_prior_sptr(penalty)
    return objective


def osem(iterations: float, subsets: float, *model: float) -> None:
    """STIR's OSMAPOSL, which with a prior is its one-step-late algorithm."""
    solver, image = stir.OSMAPOSLReconstruction3DFloat(), image_of(np.load("support.npy"), VOXEL_MM)
    solver.set_objective_function(likelihood(*model))
    solver.set_num_subsets(int(subsets))
    solver.set_num_subiterations(int(iterations * subsets))
    solver.set_disable_output(True)
    start = time.process_time()
    solver.set_up(image)
    solver.reconstruct(image)
    print(time.process_time() - start)
    np.save("image.npy", image.as_array())


def maximum(steps: float, rays: float, beta: float, *prior: float) -> None:
    """Of STIR's objective, by its gradient: EM-preconditioned steps with momentum, from STIR's last image.

    One step late with subsets does not converge to it.
    """
    objective, x, support = likelihood(rays, beta, *prior), np.load("image.npy"), np.load("support.npy")
    start = time.process_time()
    objective.set_up(gradient := image_of(x, VOXEL_MM))
    ahead, sensitivity = x, objective.get_subset_sensitivity(0).as_array().copy()
    for step in range(int(steps)):
        objective.compute_gradient(gradient, image_of(ahead, VOXEL_MM))
        new = (ahead + gradient.as_array() * (ahead + 1e-3) / (sensitivity + 30 * beta)).clip(0) * support
        x, ahead = new, (new + min(step / (step + 3), 0.8) * (new - x)).clip(0)
    print(time.process_time() - start)
    np.save("image.npy", x)


def rod(x_mm: float, y_mm: float) -> None:
    """As a Vision's 50 views see it, in the direct planes."""
    scanner = stir.Scanner(stir.Scanner.Siemens_Vision_600)
    layout = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, 0, 50, 320, False, 0)
    y, x = 4.0 * (np.indices((101, 101)) - 50)
    plane = np.exp(-((x - x_mm) ** 2 + (y - y_mm) ** 2) / 72)
    image = image_of(np.tile(plane, (159, 1, 1)), 4, scanner.get_ring_spacing())
    sinogram_of(layout, integrals(image, layout)).write_to_file("rod.hs")


def mmr() -> None:
    """An empty sinogram of span 11."""
    layout = stir.ProjDataInfo.construct_proj_data_info(stir.Scanner(stir.Scanner.Siemens_mMR), 11, 60, 252, 344, False)
    stir.ProjDataInterfile(exam(), layout, "mmr.hs")


if __name__ == "__main__":
    stir.Verbosity.set(0)
    {job.__name__: job for job in (simulate, osem, maximum, rod, mmr)}[sys.argv[1]](*map(float, sys.argv[2:]))
