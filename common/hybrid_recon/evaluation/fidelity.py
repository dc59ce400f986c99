"""Whether the scan's own data bears an image out. Every bundle's verdict comes from here."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybrid_recon.core.caution import Caution
from hybrid_recon.core.residual import Fit, Place, Residual, inner
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.evaluation.spots import find_spots
from hybrid_recon.operators.fourier import resize_centred

Limits = Mapping[str, float | Sequence[float] | Sequence[str]]

WITHHELD_SHARE = 0.1
POOR_MATCH = 0.15  # A guide whose edges agree with the scan's less than this is of another subject or place.
MOST_OUTSIDE_ATTENUATION = 0.015  # of PET's bright lines; a torso shifted by 15 mm has about so many
_LEAST_SUPPORT = 0.4  # At 0.5 the two predict equally well.
_RANGE_MARGIN = 1.1
_LARGEST_GHOST = 0.03
_GHOST_CAUSES = "Check the order of the lines, whether every other one is reversed or out of phase, and for motion."
# A part with under this share of the mean part's data, such as the tip of a head, is judged on that larger scale.
_FAINT = 0.2
_SAMPLED_SLICES = 16


@dataclass(frozen=True)
class Forecast:
    """How well a method and its baseline predict measurements that neither has seen, as sums of squares."""

    count: int = 0
    _data: float = 0.0
    _own: float = 0.0
    _baseline: float = 0.0
    _apart: float = 0.0

    @classmethod
    def of(cls, withheld: Tensor, own: Tensor, baseline: Tensor) -> "Forecast":
        """The measurements, and what each prediction gets wrong of them."""
        own, baseline = (error.nan_to_num(1e30, 1e30, 1e30) for error in (own, baseline))  # A method may diverge.
        return cls(withheld.numel(), *(inner(each, each) for each in (withheld, own, baseline, own - baseline)))

    def __add__(self, other: "Forecast") -> "Forecast":
        return Forecast(*(own + theirs for own, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def figures(self, method: str, baseline: str) -> dict[str, Any] | None:
        """None if nothing could be withheld.

        `support` is the w for which baseline + w · (method − baseline) predicts best: the share of their difference
        that the data confirms. Noise swamps the two errors, but cancels in it.
        """
        if not self._data:
            return None
        support = 0.5 + (self._baseline - self._own) / (2 * self._apart) if self._apart else 0.5
        uncertainty = math.sqrt(min(self._own, self._baseline) / self.count / self._apart) if self._apart else 0.0
        return {
            "baseline": baseline,
            "better": method if self._own <= self._baseline else baseline,
            "method_error": math.sqrt(self._own / self._data),
            "baseline_error": math.sqrt(self._baseline / self._data),
            "support": support,
            "support_uncertainty": uncertainty,
            "values": self.count,
        }


def ghost_energy(second_set: Tensor) -> float:
    """Of the middle half of (..., row, column). Anatomy folds in at the edges, but a ghost lies anywhere."""
    middle = resize_centred(second_set, [max(size // 2, 1) for size in second_set.shape[-2:]])
    return inner(middle, middle)


def outside_training(facts: Mapping[str, Any], limits: Limits) -> dict[str, str]:
    """A sentence for each fact beyond its limit, which is a largest value, a range, or a list of all names."""
    found = {}
    for name, limit in limits.items():
        if (value := facts.get(name)) is None:
            continue
        allowed: Sequence[Any] = limit if isinstance(limit, Sequence) else [0, limit]
        if isinstance(value, str):
            if value not in allowed:
                found[name] = f"The network was not trained for a {value} {name}."
        elif value > _RANGE_MARGIN * allowed[1]:
            found[name] = f"The {name} of {value:g} is beyond the {allowed[1]:g} that the network was trained for."
        elif _RANGE_MARGIN * value < allowed[0]:
            found[name] = f"The {name} of {value:g} is below the {allowed[0]:g} that the network was trained for."
    return found


def judge(
    result: Reconstruction,
    tolerance: float,
    outside: Mapping[str, str],
    withheld: Mapping[str, Any] | None,
    roughest: float = math.inf,
    suspects: str = "the geometry",
) -> dict[str, Any]:
    """The `fidelity` of `report.json`. `tolerance` is the share of the data that the scanner's model may miss.

    `roughest` is how many times as rough as the direct reconstruction the image may be, and `suspects` are a
    `Scan`'s. It also turns the result's `evidence` into its `scores`, and its warnings into plain text.
    """
    spots, threshold = list[dict[str, Any]](), None
    if result.evidence is not None:
        spots, threshold, result.scores = find_spots(result.evidence, result.grid, result.covered)
        result.evidence = None
    if _LARGEST_GHOST / 2 < result.diagnostics.get("ghost_share", 0) <= _LARGEST_GHOST:
        result.warnings.append(Caution(f"There may be a faint ghost. {_GHOST_CAUSES}"))
    cautions = [str(each) for each in result.warnings if isinstance(each, Caution)]
    result.warnings, otherwise = list(map(str, result.warnings)), "caution" if outside or cautions else "pass"
    parts, findings = _judge_parts(result.fits, tolerance, otherwise, suspects)
    worst = max(parts, key=lambda part: (part["verdict"] == "fail", part["unexplained_share"]), default={})
    findings = dict(_findings(result.diagnostics, tolerance, withheld, suspects)) | findings
    change, plain = result.change(), result.plain[0] if result.frame_seconds else result.plain
    plain = piecewise(torch.add, plain, 1000) if result.units == "HU" else plain
    if (roughness := _roughness(plain, change, result.grid.slice_axis)) > roughest:
        findings["roughness"] = (
            f"The image is {roughness:.1f} times as rough as the direct reconstruction, so the network has added "
            "detail that the data does not have. Check the weights."
        )
    return {
        "verdict": "fail" if findings else otherwise,
        "findings": findings,
        "cautions": cautions,
        "outside_training": dict(outside),
        **{name: result.diagnostics.get(name) for name in ("residual_over_noise", "unexplained_share")},
        "tolerance": tolerance,
        "change": math.sqrt(inner(change, change) / (inner(plain, plain) or 1)),
        "roughness": roughness,
        "withheld": withheld,
        "parts": parts,
        "worst_part": worst.get("name"),
        "spots": spots,
        "spot_threshold": threshold,
    }


def _judge_parts(
    fits: Sequence[Fit], tolerance: float, otherwise: str, suspects: str
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Each place's verdict; and each finding of any, as it is in the worst place that has it."""
    places: dict[Place, Fit] = {}
    for fit in fits:
        if fit.place is not None:  # Slabs overlap.
            known = places[fit.place].residual if fit.place in places else Residual()
            places[fit.place] = Fit(fit.place, known + fit.residual, fit.diagnostics)
    least = _FAINT**2 * sum(fit.residual.data for fit in places.values()) / max(len(places), 1)
    parts, found = [], dict[str, list[tuple[float, str, str]]]()
    for place, fit in places.items():
        say = math.sqrt(fit.residual.data / least) if fit.residual.data < least else 1.0
        figures = {"unexplained_share": fit.residual.unexplained(len(places)), **fit.diagnostics}
        figures = {
            name: value and say == 1 if isinstance(value, bool) else say * value for name, value in figures.items()
        }
        own, share = dict(_findings(figures, tolerance, None, suspects)), figures["unexplained_share"]
        for name, sentence in own.items():
            found.setdefault(name, []).append((share, place.name, sentence))
        where = {"name": place.name, "frame": place.frame, "slices": list(place.slices)}
        parts.append(where | {"verdict": "fail" if own else otherwise, "unexplained_share": share})
    findings = {}
    for name, failures in found.items():
        (_, worst, sentence), others = max(failures), len(failures) - 1
        also = f" The same is found in {others} more of the scan's {len(parts)} parts." * (others > 0)
        findings[name] = sentence if len(parts) == 1 else f"In {worst}: {sentence[0].lower()}{sentence[1:]}{also}"
    return parts, findings


def _roughness(plain: Tensor, change: Tensor, across: int) -> float:
    """The total variation within the slices of their sum, over that of `plain`."""
    step = max(plain.shape[across - 3] // _SAMPLED_SLICES, 1)
    plain, change = (part.movedim(across - 3, 0)[step // 2 :: step].double() for part in (plain, change))
    own, direct = (sum(float(part.diff(1, axis).abs().sum()) for axis in (-1, -2)) for part in (plain + change, plain))
    return own / direct if direct else 1.0


def _findings(
    diagnostics: Mapping[str, Any], tolerance: float, withheld: Mapping[str, Any] | None, suspects: str
) -> Iterator[tuple[str, str]]:
    if (share := diagnostics.get("unexplained_share", 0)) > tolerance:
        yield (
            "residual",
            (
                f"Beyond the noise, the image leaves {share:.1%} of the data unexplained, where {tolerance:.1%} is "
                f"tolerated. Check {suspects}."
            ),
        )
    if diagnostics.get("ghost_share", 0) > _LARGEST_GHOST:
        yield ("ghost", f"The coils see two places at once in the image's middle. {_GHOST_CAUSES}")
    if diagnostics.get("misplaced_lines"):
        yield (
            "lines",
            "Every other line of k-space does not fit its neighbours. Check whether they are swapped, reversed or out "
            "of phase.",
        )
    if doubts := diagnostics.get("doubts"):
        yield "header", doubts
    if diagnostics.get("guide_match", 1) < POOR_MATCH:
        yield "guide", "The guide does not match the scan, so it was left out, and the image lacks its detail."
    if diagnostics.get("activity_outside_attenuation", 0) > MOST_OUTSIDE_ATTENUATION:
        yield "attenuation", "The attenuation does not cover the activity, so the image's values are wrong."
    if withheld is not None and withheld["support"] + 2 * withheld["support_uncertainty"] < _LEAST_SUPPORT:
        yield (
            "withheld",
            (f"Withheld measurements are predicted clearly better by {withheld['baseline']}. Prefer that method here."),
        )
