"""Fixed cases for guided MRI, from a folder of images in several contrasts."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.utils.data import Dataset

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.core.resampling import resample_onto
from hybrid_recon.errors import SettingError
from hybrid_recon.mri.cartesian.eval_data import Case
from hybrid_recon.mri.guided.alignment import align_guide
from hybrid_recon.mri.guided.subjects import Subject, read_subjects
from hybrid_recon.mri.simulate.kspace import FullKspace, simulate_kspace
from hybrid_recon.mri.simulate.masks import sampling_mask
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.settings import as_count, as_list, as_number, choose

# Whether the guide is moved, and whether it is then registered.
_GUIDES = {"exact": (False, False), "registered": (False, True), "moved": (True, True), "unregistered": (True, False)}


class GuidedCases(Dataset[Case]):
    """Each chosen slice of each query contrast under each condition, scanned on a grid twice as fine.

    Args:
        dataset_dir, split, guide_contrast: see `read_subjects`.
        accelerations, centre_lines: of variable-density lines; see `sampling_mask`.
        coils, phases, snr: see `simulate_kspace`.
        guides: `exact` is as stored; `registered` is that, after registration to the whole undersampled scan; `moved`
            is moved in a random direction and about a random axis, and then registered; `unregistered` is only moved.
        shift_mm, turn_deg: of that motion.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "test",
        guide_contrast: str = "t1",
        slices_per_file: int = 4,
        accelerations: float | Sequence[float] = 8,
        centre_lines: int = 24,
        coils: int | Sequence[int] = 1,
        phases: float | Sequence[float] = 0,
        snr: float = 50,
        guides: str | Sequence[str] = "exact",
        shift_mm: float = 3,
        turn_deg: float = 3,
        seed: int = 0,
    ) -> None:
        self._source, self._most = (dataset_dir, split, guide_contrast), as_count("slices_per_file", slices_per_file)
        self._conditions = list(
            itertools.product(
                dict.fromkeys(as_number("accelerations", rate, 1) for rate in as_list(accelerations)),
                dict.fromkeys(as_count("coils", count) for count in as_list(coils)),
                dict.fromkeys(as_number("phases", phase) for phase in as_list(phases)),
                {name: choose("guides", name, _GUIDES) for name in as_list(guides)},
            )
        )
        if not self._conditions:
            raise SettingError("accelerations, coils, phases and guides each need at least one value")
        self._centre, self._snr, self._seed = centre_lines, snr, as_count("seed", seed, 0)
        self._motion = as_number("shift_mm", shift_mm), as_number("turn_deg", turn_deg)
        self._guides: dict[tuple[str, int], Tensor] = {}

    @cached_property
    def _slices(self) -> list[tuple[Subject, str, int]]:
        slices = []
        for subject in read_subjects(*self._source):
            useful = subject.slices_with_anatomy()
            count = min(self._most, len(useful))
            chosen = [int(useful[int((step + 0.5) * len(useful) / count)]) for step in range(count)]
            slices += [(subject, name, z) for name in subject.queries for z in chosen]
        return slices

    def __len__(self) -> int:
        return len(self._slices) * len(self._conditions)

    def __getitem__(self, index: int) -> Case:
        return self.case(index, unchanged)

    def case(self, index: int, plant: Plant) -> Case:
        number, condition = divmod(index, len(self._conditions))
        (subject, name, z), (rate, coils, phase, guide) = self._slices[number], self._conditions[condition]
        if (name, condition) not in self._guides:
            self._guides[name, condition] = self._guide(
                subject, name, condition, np.random.default_rng([self._seed, number])
            )
        full, mask = self._scan(subject.queries[name], z, condition)
        labels = {"coils": f"{coils}-coil", "phase": f"phase {phase:g}", "guide": guide, "acceleration": rate}
        return Case(
            f"{name}:{z}", labels, full.changed(plant), mask, self._guides[name, condition][z], subject.voxel_mm
        )

    def _scan(self, volume: Tensor, z: int, condition: int) -> tuple[FullKspace, Tensor]:
        rate, coils, phase, _ = self._conditions[condition]
        rng = np.random.default_rng([self._seed, z])
        full = simulate_kspace(volume[z], rng, coils=coils, snr=self._snr, phase=phase)
        rng = np.random.default_rng([self._seed, z, round(100 * rate)])
        return full, sampling_mask((volume.shape[1], volume.shape[2]), "random_1d", rate, rng, centre=self._centre)

    def _guide(self, subject: Subject, name: str, condition: int, rng: np.random.Generator) -> Tensor:
        moved, registered = _GUIDES[self._conditions[condition][3]]
        guide, grid = subject.guide.numpy(), ImageGrid.centred(subject.guide.shape[::-1], subject.voxel_mm)
        if moved:
            shift, axis = (way / np.linalg.norm(way) for way in rng.normal(size=(2, 3)))
            motion = np.eye(4)
            motion[:3, :3] = Rotation.from_rotvec(self._motion[1] * axis, degrees=True).as_matrix()
            motion[:3, 3] = self._motion[0] * shift
            guide = resample_onto(guide, motion @ grid.affine, grid, order=3)[0].clip(0)
        if not registered:
            return torch.from_numpy(guide)
        scans = (self._scan(subject.queries[name], z, condition) for z in range(len(guide)))
        image = torch.stack([plain_image(full.measured * mask) for full, mask in scans])
        return align_guide(guide, grid.affine, image.numpy(), grid, rigid=True).volume
