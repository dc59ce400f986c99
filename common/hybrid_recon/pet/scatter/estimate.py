"""Scatter in counts: simulated from a coarse image of the activity, scaled to the tails, and iterated."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from hybrid_recon.core.figures import Figure, Plot
from hybrid_recon.operators import Diagonal, PetGeometry, PetProjector
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.pet.scatter.model import THINNEST_PER_MM, ScatterFit, ScatterModel
from hybrid_recon.pet.scatter.simulation import SingleScatter
from hybrid_recon.solvers import Subset, osem

_ROUNDS = 3  # The first image still holds the scatter. Only the last is simulated in full.
_SUBSETS, _ITERATIONS = 6, 2  # of OSEM, in each round
_WIDEST_VIEW_DEG = 4.5  # Neighbouring views are summed up to this.
_TAIL_DEPTH = 0.02  # A line with less attenuation than 2 mm of water misses the body.
_FEWEST_TAIL_SHARE = 0.01  # of the simulated scatter
_PRIOR_COUNTS = 400  # A plane's own tails outweigh the whole scan's once they are known to 5%.
_AXIAL_SMOOTHING = 0.06  # the deviation over which planes share a scale, in radii of the scanner
_LARGEST_SCALE = 3.0  # Multiple scatter and activity beyond the scanner explain up to about 2.


class _Mashed:
    """A scan without TOF, and with neighbouring views summed. Arrays are (view, row, column)."""

    def __init__(self, geometry: PetGeometry, model: ScatterModel) -> None:
        steps = np.diff(geometry.angles_deg)
        even = len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=0.01)
        self._group = max(min(int(_WIDEST_VIEW_DEG / abs(steps[0])), len(steps) // _SUBSETS), 1) if even else 1
        self._shape, self._views = geometry.sinogram_shape[-3:], (len(steps) + 1) // self._group * self._group
        nz, ny, nx = model.per_mm.shape
        lines = geometry.without_tof().subset(slice(self._group // 2, self._views, self._group))
        if lines.line_ends is None:
            lines = replace(lines, angles_deg=geometry.angles_deg[: self._views].reshape(-1, self._group).mean(1))
        self.geometry = replace(lines, image_shape=(nx, ny, nz - 2 * model.margin), voxel_mm=model.voxel_mm)

    def __call__(self, array: Tensor, bins: int) -> Tensor:
        """The sum of an array that broadcasts to (tof, view, row, column) with so many `bins`."""
        lines = array.sum(0) * (bins / len(array)) if array.ndim == 4 else array * bins
        return lines.expand(self._shape)[: self._views].unflatten(0, (-1, self._group)).sum(1)


def add_scatter(
    counts: Tensor, efficiency: Tensor, randoms: Tensor, geometry: PetGeometry, model: ScatterModel
) -> tuple[Tensor, ScatterFit]:
    """The background with scatter in it. The arrays are those of a `PetScan`."""
    mashed, bins = _Mashed(geometry, model), geometry.tof_bins
    gains = efficiency / model.factors.clamp_min(1e-12)
    prompts, known, attenuated, unattenuated = (
        mashed(array, count) for array, count in ((counts, bins), (randoms, bins), (efficiency, 1), (gains, 1))
    )
    inner = slice(model.margin, len(model.per_mm) - model.margin)
    body = torch.from_numpy(np.where(model.per_mm > THINNEST_PER_MM, model.per_mm, 0))
    tails = (PetProjector(mashed.geometry)(body[inner]) < _TAIL_DEPTH) & (unattenuated > 0)
    medium = model.per_mm, model.voxel_mm, model.window
    rough = SingleScatter(mashed.geometry, *medium, rough=True)

    subsets = _subsets(mashed.geometry, prompts, attenuated)
    level = float(prompts.sum()) / max(sum(float(subset.sensitivity.sum()) for subset in subsets), 1e-30)
    x, background = torch.full_like(body[inner], level), known
    for remaining in reversed(range(_ROUNDS)):
        parts = [replace(subset, background=background[at :: len(subsets)]) for at, subset in enumerate(subsets)]
        x = osem(parts, x.clamp_min(1e-3 * level), iterations=_ITERATIONS)
        # Beyond the scanner the activity goes on as far as the body does.
        activity = np.pad(x.numpy(), [(model.margin,) * 2, (0, 0), (0, 0)], "edge") * (body > 0).numpy()
        if remaining:
            single = rough(activity)[0].mul_(unattenuated)
        else:
            single = mashed(whole := SingleScatter(geometry, *medium)(activity).mul_(gains), bins)
        scale, scales, flat, warnings = _fit_tails(prompts - known, single, unattenuated, tails, geometry, model)
        background = known + flat * unattenuated + single.mul_(scales)

    whole = whole.mul_(scales).add_(gains, alpha=flat / bins).add_(randoms).view(counts.shape)
    known = known + flat * unattenuated
    fraction = float(single.sum() / (prompts - known).sum().clamp_min(1e-30).maximum(single.sum()))
    if flat * float(unattenuated.sum()) > 0.05 * float(prompts.sum()):
        share = flat * float(unattenuated.sum() / prompts.sum())
        warnings.append(f"No `randoms` are given, so a flat {share:.0%} of the prompts was fitted to the tails.")
    figure = _figure(mashed.geometry, {"prompts": prompts, "randoms and scatter": background, "randoms": known})
    if bins > 1:
        curves = {"prompts": counts.sum((1, 2, 3)).numpy(), "randoms and scatter": whole.sum((1, 2, 3)).numpy()}
        times = Plot("Over the TOF bins", centred_positions(bins, geometry.tof_bin_ps), curves, "Delay (ps)", "Counts")
        figure = replace(figure, panels=[*figure.panels, times])
    note = (
        f"Scatter is {fraction:.1%} of the prompts less the randoms. Single scatter was scaled by {scale:.2f} to fit "
        "the lines that miss the body, where the two upper curves should meet."
    )
    return whole, ScatterFit(fraction, scale, replace(figure, note=note), warnings)


def _subsets(geometry: PetGeometry, prompts: Tensor, efficiency: Tensor) -> list[Subset]:
    count, subsets = min(_SUBSETS, max(len(prompts) // 3, 1)), []
    for first in range(count):
        projector = PetProjector(geometry.subset(views := slice(first, None, count)))
        operator = Diagonal(projector.range_shape, efficiency[views]) @ projector
        subsets.append(Subset(operator, prompts[views], prompts.new_zeros(()), projector.H(efficiency[views])))
    return subsets


def _fit_tails(
    net: Tensor, single: Tensor, gains: Tensor, tails: Tensor, geometry: PetGeometry, model: ScatterModel
) -> tuple[float, Tensor, float, list[str]]:
    """The scale of `single` over all, that of each row (row, 1), the flat level for each unit of `gains`, warnings."""
    measured, simulated, even = ((part * tails).sum(0, dtype=torch.float64).numpy() for part in (net, single, gains))
    if simulated.sum() <= _FEWEST_TAIL_SHARE * float(single.sum()):
        return 1.0, torch.ones(1, 1), 0.0, ["Hardly any line misses the body, so the scatter could not be scaled."]
    flat, warnings = 0.0, []
    if not model.randoms_known:
        # Weighted as counts are, by columns, along which scatter falls and randoms do not.
        terms = np.stack([simulated.sum(0) / simulated.sum(), even.sum(0) / even.sum()], 1)
        weights = 1 / np.sqrt(terms.sum(1) + 1e-12)
        flat = float(nnls(terms * weights[:, None], measured.sum(0) * weights)[0][1] / even.sum())
    found, expected = (measured - flat * even).sum(1), simulated.sum(1)
    scale = max(float(found.sum() / expected.sum()), 0.0)
    if scale > _LARGEST_SCALE:
        warnings.append(
            f"The lines that miss the body hold {scale:.3g} times the simulated scatter, which was scaled by only "
            f"{_LARGEST_SCALE:g}. Check the randoms, and that the attenuation image covers the body."
        )
    z = geometry.row_ends_mm().mean(0)
    planes, plane_of = np.unique(z.round(3), return_inverse=True)
    near = np.exp(-(((planes[:, None] - planes) / (_AXIAL_SMOOTHING * geometry.radius_mm)) ** 2) / 2)
    found, expected = (near @ np.bincount(plane_of, part) for part in (found, expected))
    scales = ((found + _PRIOR_COUNTS * scale) / (expected + _PRIOR_COUNTS)).clip(0, _LARGEST_SCALE)
    return min(scale, _LARGEST_SCALE), torch.from_numpy(scales[plane_of, None]).float(), flat, warnings


def _figure(geometry: PetGeometry, sinograms: dict[str, Tensor]) -> Figure:
    panels = []
    for view in (0, len(geometry.angles_deg) // 2):
        curves = {name: sinogram[view].sum(0).numpy() for name, sinogram in sinograms.items()}
        name = f"Across the view at {geometry.angles_deg[view]:.0f}°, summed over all planes"
        panels.append(Plot(name, geometry.axis_distances, curves, "Distance from the axis (mm)", "Counts"))
    planes, plane_of = np.unique(geometry.row_ends_mm().mean(0).round(3), return_inverse=True)
    curves = {name: np.bincount(plane_of, sinogram.sum((0, 2))) for name, sinogram in sinograms.items()}
    return Figure("Scatter", "", [*panels, Plot("Along the axis", planes, curves, "z (mm)", "Counts")])
