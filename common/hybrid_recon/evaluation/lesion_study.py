"""How much of a small lesion's contrast each method keeps, and how well lesions stand out from its false spots."""

import csv
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import trange

from hybrid_recon.core.lesions import Lesions
from hybrid_recon.core.method import Reconstructs
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.comparison import as_text, markdown
from hybrid_recon.evaluation.free_response import FreeResponse, even_tissue, write_curves
from hybrid_recon.formats.files import replacing
from hybrid_recon.settings import as_count, as_list, as_number

_log = logging.getLogger(__name__)
_COLUMNS = ("case", "condition", "lesion_in", "method", "diameter_mm", "recovered_percent", "error_percent")
_TISSUE = 0.6, 1.5  # as shares of the typical one, where there is no scale like HU


class LesionStudy:
    """Reconstructs each case with and without lesions, and writes `lesions.csv`, `lesion_curves.csv` and `lesions.md`.

    `dataset.case(index, plant)` scans the truth after `plant` has changed it. A case has a `truth`
    ([..., z,] y, x), `voxel_mm`, and `image(reconstructor)`; one with a `guide` also has `with_guide_changed(plant)`.

    Args:
        diameters_mm: one lesion for each; none turns the study off.
        contrast: the share by which a lesion is brighter than the tissue that it replaces.
    """

    def __init__(
        self,
        dataset: Any,
        contenders: Mapping[str, Reconstructs],
        output_dir: Path,
        diameters_mm: Sequence[float] | None = None,
        contrast: float = 0.5,
        seed: int = 0,
    ) -> None:
        self._dataset, self._contenders, self._folder = dataset, contenders, Path(output_dir)
        self._sizes = [as_number("lesion_mm", size, 0.01) for size in as_list(diameters_mm or [])]
        self._contrast, self._seed = as_number("lesion_contrast", contrast, -1), as_count("seed", seed, 0)
        if not self._contrast:
            raise SettingError("lesion_contrast must not be 0")
        self._responses: dict[tuple[str, str, str], FreeResponse] = {}

    def run(self) -> None:
        if not self._sizes:
            return
        rows = [row for index in trange(len(self._dataset), desc="lesions") for row in self._measure(index)]
        if not rows:
            raise SettingError("no lesion found room in even tissue; give a smaller lesion_mm")
        with replacing(self._folder / "lesions.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([_COLUMNS, *([as_text(row[0]), *row[1:]] for row in rows)])
        table = f"{self._table(rows)}\n{write_curves(self._folder, 'lesion_curves', self._responses)}"
        with replacing(self._folder / "lesions.md") as path:
            path.write_text(table, "utf-8")
        _log.info(f"{table}\nWrote lesions.csv and lesions.md to {self._folder}")

    def _measure(self, index: int) -> list[tuple[Any, ...]]:
        case = self._dataset[index]
        truth, rng = _volumes(case.truth), np.random.default_rng([self._seed, index])
        in_hu = truth.min() < -500
        tissue = truth.mean(0) + (1000 if in_hu else 0)  # counted from air
        lesions = Lesions.scattered(tissue, case.voxel_mm, self._sizes, self._contrast, rng)
        twins = {"the truth": self._dataset.case(index, lesions)}
        if getattr(case, "guide", None) is not None:
            twins["the guide alone"] = case.with_guide_changed(lesions)
        true_change = _volumes(twins["the truth"].truth) - truth
        condition = " ".join(f"{value:g}" if isinstance(value, float) else value for value in case.condition.values())
        rows, inside = [], tissue > 0.2 * float(np.quantile(tissue.numpy(), 0.99))
        typical = 1000 if in_hu else float(tissue[inside].median())
        even = even_tissue(tissue / typical) if in_hu else even_tissue(tissue / typical, _TISSUE)
        shapes = lesions.shares(tissue.shape) * self._contrast
        for method, reconstructor in self._contenders.items():
            plain = _volumes(case.image(reconstructor))
            error = 100 * float((plain - truth)[:, inside].square().mean().sqrt() / tissue[inside].mean())
            for where, twin in twins.items():
                shares = lesions.recovered((changed := _volumes(twin.image(reconstructor))) - plain, true_change)
                if where == "the truth":
                    errors = (plain - truth).mean(0) / typical, (changed - truth).mean(0) / typical
                    self._responses[case.name, condition, method] = FreeResponse.of(*errors, shapes, even)
                for ball, share in zip(lesions.balls, shares, strict=True):
                    rows.append((case.name, condition, where, method, ball.diameter_mm, 100 * share, error))
        return rows

    def _table(self, rows: list[tuple[Any, ...]]) -> str:
        cells: dict[tuple[str, ...], dict[float, list[float]]] = {}
        for _, *key, size, percent, _ in rows:
            cells.setdefault(tuple(key), {}).setdefault(size, []).append(percent)
        sizes = sorted(set(self._sizes))
        table = [["Condition", "Lesion in", "Method", *(f"{size:g} mm" for size in sizes)]]
        for labels, found in sorted(cells.items(), key=lambda cell: cell[0][1], reverse=True):
            table.append([*labels, *(f"{np.nanmean(found[size]):.0f}" if size in found else "" for size in sizes)])
        return (
            markdown(table)
            + f"\nThe mean percent that shows of a lesion {self._contrast:.0%} brighter than its tissue.\n"
        )


def _volumes(image: Tensor) -> Tensor:
    """(frame or energy, z, y, x)."""
    return image.reshape(-1, *(1, *image.shape)[-3:])
