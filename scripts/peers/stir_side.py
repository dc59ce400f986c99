"""STIR's part of `compare_with_stir`. STIR's own Python runs this, with a job and its numbers, in a working folder."""

import sys
from typing import Any

import numpy as np
import stir

RINGS, CRYSTALS, COLUMNS, RADIUS_MM, RING_MM, VOXEL_MM, SIDE = 16, 192, 84, 220, 6, 5, 57
TRUES, RANDOMS, SCATTER = 6e6, 0.2, 0.3  # the last two over the trues


def small_scanner() -> Any:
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


def ray_tracing() -> Any:
    matrix = stir.ProjMatrixByBinUsingRayTracing()
    matrix.set_num_tangential_LORs(3)
    return matrix


def integrals(image: Any, layout: Any) -> np.ndarray:
    """In mm, where STIR's are in voxels."""
    projector, data = stir.ForwardProjectorByBinUsingProjMatrixByBin(ray_tracing()), sinogram_of(layout)
    projector.set_up(layout, image)
    projector.forward_project(data, image)
    return data.as_array() * image.get_voxel_size().x()


def phantom(finer: int) -> tuple[np.ndarray, np.ndarray]:
    """Activity, and attenuation in 1/cm: 200 × 150 mm of water with a hot sphere of 30 mm and a cold one of 40."""
    across = (np.arange(SIDE * finer) - SIDE * finer // 2) * VOXEL_MM / finer
    z, y, x = np.meshgrid((np.arange(2 * RINGS - 1) - RINGS + 1) * RING_MM / 2, across, across, indexing="ij")
    body = (np.hypot(x / 100, y / 75) < 1) & (abs(z) < 40)
    hot, cold = (np.sqrt((x - at) ** 2 + (y - 20) ** 2 + z**2) < radius for at, radius in ((45, 15), (-40, 20)))
    return body * (1.0 + 3 * hot - cold), 0.096 * body


def scatter_shape(layout: Any) -> np.ndarray:
    simulation = stir.SingleScatterSimulation()
    activity, water = (image_of(each, VOXEL_MM) for each in phantom(1))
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


def simulate() -> None:
    """On a grid three times as fine as the reconstruction's."""
    layout = stir.ProjDataInfo.construct_proj_data_info(small_scanner(), 3, 13, CRYSTALS // 2, COLUMNS, False)
    rng, (activity, water) = np.random.default_rng(0), phantom(3)
    factors = np.exp(-integrals(image_of(water, VOXEL_MM / 3), layout) / 10)
    gains, lines = rng.uniform(0.8, 1.2, factors.shape), integrals(image_of(activity, VOXEL_MM / 3), layout)
    gains *= TRUES / (gains * factors * lines).sum()
    scatter = scatter_shape(layout) * gains
    scatter, randoms = scatter * SCATTER * TRUES / scatter.sum(), np.full(lines.shape, RANDOMS * TRUES / lines.size)
    arrays = {
        "prompts": rng.poisson(gains * factors * lines + scatter + randoms),
        "randoms": randoms,
        "scatter": scatter,
    }
    for name, values in (arrays | {"gains": gains, "factors": factors}).items():
        sinogram_of(layout, values).write_to_file(f"{name}.hs")
    image_of(water, VOXEL_MM / 3).write_to_file("water.hv")
    np.save("truth.npy", activity.reshape(len(activity), SIDE, 3, SIDE, 3).mean((2, 4)))


def likelihood() -> Any:
    prompts, randoms, scatter, gains, factors = (
        stir.ProjDataInMemory.read_from_file(f"{name}.hs")
        for name in ("prompts", "randoms", "scatter", "gains", "factors")
    )
    efficiency = gains.as_array() * factors.as_array() * VOXEL_MM
    objective = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
    objective.set_proj_data_sptr(prompts)
    background = (randoms.as_array() + scatter.as_array()) / efficiency
    objective.set_additive_proj_data_sptr(sinogram_of(prompts.get_proj_data_info(), background))
    objective.set_normalisation_sptr(
        stir.BinNormalisationFromProjData(sinogram_of(gains.get_proj_data_info(), 1 / efficiency))
    )
    objective.set_projector_pair_sptr(stir.ProjectorByBinPairUsingProjMatrixByBin(ray_tracing()))
    return objective


def osem(iterations: float, subsets: float) -> None:
    solver, image = stir.OSMAPOSLReconstruction3DFloat(), image_of(np.load("support.npy"), VOXEL_MM)
    solver.set_objective_function(likelihood())
    solver.set_num_subsets(int(subsets))
    solver.set_num_subiterations(int(iterations * subsets))
    solver.set_disable_output(True)
    solver.set_up(image)
    solver.reconstruct(image)
    np.save("osem.npy", image.as_array())


def rdp(beta: float, gamma: float, epsilon: float, steps: float) -> None:
    """STIR's objective and gradient, climbed from its OSEM by EM-preconditioned steps with momentum."""
    objective, prior, x = likelihood(), stir.RelativeDifferencePrior3DFloat(), np.load("osem.npy")
    prior.set_penalisation_factor(beta)
    prior.set_gamma(gamma)
    prior.set_epsilon(epsilon)
    objective.set_prior_sptr(prior)
    objective.set_up(gradient := image_of(x, VOXEL_MM))
    ahead, support, sensitivity = x, np.load("support.npy"), objective.get_subset_sensitivity(0).as_array().copy()
    for step in range(int(steps)):
        objective.compute_gradient(gradient, image_of(ahead, VOXEL_MM))
        new = (ahead + gradient.as_array() * (ahead + 1e-3) / (sensitivity + 30 * beta)).clip(0) * support
        x, ahead = new, (new + min(step / (step + 3), 0.9) * (new - x)).clip(0)
    np.save("rdp.npy", x)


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
    {job.__name__: job for job in (simulate, osem, rdp, rod, mmr)}[sys.argv[1]](*map(float, sys.argv[2:]))
