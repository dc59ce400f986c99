"""What the two networks learn from. CNN-EH is shown what the CNN-DE of the moment leads to."""

from collections.abc import Iterator
from dataclasses import dataclass

import ignite.distributed
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool3d
from torch.utils.data import IterableDataset

from hybrid_recon.bundle import as_count, as_number, has_fast_bfloat16
from hybrid_recon.operators import gaussian_blur
from hybrid_recon.pet import Emission, KnownScan, RandomPetScans
from hybrid_recon.training import ValidationShare
from hyper_dpr_bundle.network import Dpr, Evidence, Patches

_POOL, _STEPS_PER_SCAN = 32, 8
_PATCHES, _SLICES, _SIDE = 6, 3, 32
_ON_A_LESION = 0.6  # the share of patches that are placed on one
# In SUV, as the phantoms are: a voxel this much above all true ones beside it is false, unless those are hot.
_FALSE_SPOT, _HOT = 0.5, 3.5
_FALSE_SPOTS_PER_SCAN = 12


@dataclass(frozen=True)
class _Lesson:
    """One scan.

    Attributes:
        targets: (5, z, y, x): OSEM of noiseless counts, the truth, each voxel's weight, each lesion's peak's, and the
            OSEM image that CNN-EH's is fused with.
        false_spots: (spot, 3): the voxels in which the networks of the moment invent the most.
    """

    noisy: Evidence
    unconverged: Evidence
    targets: Tensor
    false_spots: Tensor

    def patch(self, slices: Tensor, rows: slice, columns: slice) -> list[Tensor]:
        crops = [evidence.cropped(rows, columns) for evidence in (self.noisy, self.unconverged)]
        seen = [torch.cat([crop.maps[:2, slices].transpose(0, 1), crop.features(slices)], 1) for crop in crops]
        return [*seen, self.targets[:, slices, rows, columns]]


@torch.no_grad()
def _lesson(known: KnownScan, network: Dpr, device: torch.device, fusion: float, false_spots: int = 0) -> _Lesson:
    emission = Emission(known.scan, device)
    first, noise = emission.osem(None, 2, 20)
    noisy = Evidence.of(first, noise, known.scan)
    with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
        denoised = network.volume("denoise", noisy)
    second, _ = emission.osem(torch.lerp(first, denoised, fusion).clamp_min(0), 1, 5)
    full, _ = Emission(known.noiseless, device).osem(None, 2, 20)
    # Weights come from the input alone, which leaves the best estimate unbiased.
    deviation = (noisy.maps[1] + 0.3) * (0.08 + 14 * noise.clamp_max(0.05))
    peaks, standing_out = torch.zeros_like(first), (gaussian_blur(full, 1.5) - gaussian_blur(full, 5)) / deviation
    for lesion in known.lesions:
        box, share = lesion.share(first.shape, known.scan.geometry.voxel_mm)
        if share.numel() and share.any():
            peak = np.unravel_index(int((known.truth[box] * share).argmax()), share.shape)
            peaks[box][peak] = (2 * standing_out[box].max() - 0.5).clamp(0, 1)
    truth, unconverged = known.truth.to(device), Evidence.of(second, noise, known.scan, first)
    worst = torch.empty(0, 3)
    if false_spots:
        with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
            image = torch.lerp(second, network.volume("enhance", unconverged), fusion)
        excess, places = _excess(image, max_pool3d(truth[None], 3, 1, 1)[0]).flatten().topk(false_spots)
        worst = torch.stack(torch.unravel_index(places[excess > 0], image.shape), 1)
    return _Lesson(noisy, unconverged, torch.stack([full, truth, 1 / deviation, peaks, second]), worst)


def _excess(image: Tensor, true_nearby: Tensor) -> Tensor:
    return (image - true_nearby - _FALSE_SPOT).clamp_min(0) * (true_nearby < _HOT)


class PatchStream(IterableDataset[tuple[Patches, Tensor]]):
    """An endless stream of patches, with targets (patch, 5, slice, y, x). Each scan waits in a pool and gives many.

    Args:
        fusion: the w that the scans are made around, and that the network's weights keep as their default.
        false_share: of the patches, which are placed on a false hot spot. By chance they would seldom hold one.
    """

    def __init__(
        self,
        scans: RandomPetScans,
        network: Dpr,
        seed: int = 0,
        fusion: float = 1.0,
        false_share: float = 0.0,
        device: torch.device | str = "cpu",
    ) -> None:
        self._device = torch.device(device)
        self._false_share = as_number("false_share", false_share, 0, 1)
        self._scans, self._network, self._fusion = scans, network, as_number("fusion", fusion, 0, 1)
        self._seed, self.first_step = as_count("seed", seed, 0), 0

    def __iter__(self) -> Iterator[tuple[Patches, Tensor]]:
        rng = np.random.default_rng([self._seed, ignite.distributed.get_rank(), self.first_step])
        shared = np.random.default_rng([self._seed, self.first_step])
        pool: list[_Lesson] = []
        self._network.unfused.fill_(1 - self._fusion)
        while True:
            fusion = float(np.clip(self._fusion + rng.triangular(-0.3, 0, 0.2), 0, 1))
            known, wanted = self._scans.draw(rng, shared), _FALSE_SPOTS_PER_SCAN if self._false_share else 0
            pool = [*pool, _lesson(known, self._network, self._device, fusion, wanted)][-_POOL:]
            for _ in range(_STEPS_PER_SCAN):
                patches = [
                    _random_patch(pool[rng.integers(len(pool))], self._false_share, rng) for _ in range(_PATCHES)
                ]
                noisy, unconverged, targets = map(torch.stack, zip(*patches, strict=True))
                yield Patches(noisy, unconverged), targets


def _random_patch(lesson: _Lesson, false_share: float, rng: np.random.Generator) -> list[Tensor]:
    _, depth, side, _ = lesson.targets.shape
    on_false_spot = len(lesson.false_spots) > 0 and rng.random() < false_share
    peaks = lesson.false_spots if on_false_spot else lesson.targets[3].nonzero()
    if on_false_spot or (len(peaks) and rng.random() < _ON_A_LESION):
        z, y, x = peaks[rng.integers(len(peaks))].tolist()
        first, corners = z - _SLICES // 2, [np.array([y, x]) - rng.integers(8, _SIDE - 8, 2)]
    else:
        first, corners = int(rng.integers(depth - _SLICES + 1)), list(rng.integers(side - _SIDE + 1, size=(2, 2)))
    windows = [[slice(at, at + _SIDE) for at in corner.clip(0, side - _SIDE)] for corner in corners]
    rows, columns = max(windows, key=lambda window: int((lesson.targets[1, 0, window[0], window[1]] > 0.1).sum()))
    parts = lesson.patch(torch.arange(_SLICES) + min(max(first, 0), depth - _SLICES), rows, columns)
    flips, turned = [axis for axis in (2, 3) if rng.random() < 0.5], rng.random() < 0.5
    return [(part.mT if turned else part).flip(flips) for part in parts]


class ValidationScans(ValidationShare):
    """The middle slices of `count` fixed scans, with their truth. They follow the networks, so none is kept."""

    def __init__(
        self, scans: RandomPetScans, network: Dpr, count: int = 12, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__(range(as_count("count", count)))
        self._scans, self._network, self._device = scans, network, torch.device(device)

    def _sample(self, case: int) -> tuple[KnownScan, Tensor]:
        known = self._scans.draw(*np.random.default_rng(case).spawn(2))
        return known, known.truth

    def __getitem__(self, index: int) -> tuple[Patches, Tensor]:
        lesson = _lesson(super().__getitem__(index)[0], self._network, self._device, self._network.fusion())
        noisy, unconverged, targets = lesson.patch(torch.arange(2, 14), slice(None), slice(None))
        return Patches(noisy[None], unconverged[None]), targets[None, None, 1]


def dpr_loss(
    outputs: Tensor, targets: Tensor, peak_weight: float = 0.8, false_weight: float = 0.0, fusion: float = 1.0
) -> Tensor:
    """Squared errors of all branches, in units of the noise, and CNN-EH's errors of peak and its false spots.

    Squared error alone would shrink every small lesion toward its surroundings, and the peaks alone would make a
    lesion of every peak of the noise. Peaks and spots are judged after `fusion`, since that is the image
    that the user gets.
    """
    full, truth, weight, peaks = targets[:, :4].unbind(1)
    errors = (outputs - torch.stack([full, truth])[:, :, :, None]) * weight[:, :, None]
    by_patch = errors.square().mean((2, 4, 5)).add(0.01).log()
    image = outputs[1, :, :, -1] if fusion == 1 else torch.lerp(targets[:, 4], outputs[1, :, :, -1].float(), fusion)
    found, true = (max_pool3d(volume, 3, (3, 1, 1), (0, 1, 1))[:, 0] for volume in (image, truth))
    peak_error = ((found / true.clamp_min(0.1) - 1).abs() * peaks[:, 1]).sum() / len(peaks)
    image_error = (by_patch @ by_patch.new_tensor([0.1] * (by_patch.shape[-1] - 1) + [0.8])).mean()
    return image_error + peak_weight * peak_error + false_weight * _excess(image[:, 1], true).sum() / len(peaks)
