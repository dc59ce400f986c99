"""The low-contrast study of Liao et al. 2023: at what dose does a method show faint rods as well as full-dose FBP?"""

import csv
import logging
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import trange

from hybrid_recon.ct.simulate.dose import scan_at_dose
from hybrid_recon.ct.simulate.rod_phantom import PIXEL_MM, REGION, RODS, SIDE, rod_phantom
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_sinogram
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.observer import Ratings, gabor_channels, hotelling_ratings, matching_dose
from hybrid_recon.formats.files import replacing
from hybrid_recon.settings import as_count, as_list, as_number

_log = logging.getLogger(__name__)
_ROD_NAMES = [f"{diameter:g} mm, {contrast:g} HU" for diameter, contrast in RODS]
Results = dict[tuple[str, float], list[Ratings]]  # by method and dose, one for each rod


class LowContrastStudy:
    """Writes `low_contrast.csv`, `low_contrast.md` and `roc.png`. The observer sees one slice at a time.

    Args:
        contenders: the first, at the full dose, is the reference.
        doses: as shares of `photons`. The full dose is always added.
        scans: at each dose. 0 leaves the study out.
    """

    def __init__(
        self,
        contenders: Mapping[str, Reconstructor],
        output_dir: Path,
        photons: float = 1_000_000,
        electronic_noise: float = 3.0,
        doses: Sequence[float] = (0.1, 0.25, 0.5),
        scans: int = 10,
        slices: int = 16,
        seed: int = 0,
    ) -> None:
        self._contenders, self._folder = contenders, Path(output_dir)
        self._photons, self._electronic = (
            as_number("photons", photons, 1),
            as_number("electronic_noise", electronic_noise),
        )
        self._doses = sorted({1.0, *(as_number("study_doses", dose, 1e-4, 100) for dose in as_list(doses))})
        self._scans, self._slices = as_count("study_scans", scans, 0), as_count("study_slices", slices)
        self._seed = as_count("seed", seed, 0)
        if scans == 1:
            raise SettingError("study_scans must be 0, or at least 2: one scan is rated by what the others taught")

    def run(self) -> None:
        if not self._scans:
            return
        channels = gabor_channels(REGION, PIXEL_MM)
        results = {
            key: [hotelling_ratings(present, regions[-1], channels) for present in regions[:-1]]
            for key, regions in self._regions().items()
        }
        with replacing(self._folder / "low_contrast.csv") as path, path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [["method", "dose", "diameter_mm", "contrast_hu", "detectability", "auc"]]
                + [
                    [*key, *rod, each.detectability, each.area]
                    for key, ratings in results.items()
                    for rod, each in zip(RODS, ratings, strict=True)
                ]
            )
        with replacing(self._folder / "roc.png") as path:
            self._curves(results).savefig(path, dpi=110)
        with replacing(self._folder / "low_contrast.md") as path:
            path.write_text(table := self._table(results), "utf-8")
        _log.info(f"{table}\nWrote low_contrast.csv, low_contrast.md and roc.png to {self._folder}")

    def _regions(self) -> dict[tuple[str, float], np.ndarray]:
        """By method and dose: (kind, scan, region, y, x) in HU."""
        geometry = clinical_scanner("fan", SIDE, self._slices, (PIXEL_MM, 3.0), 240)
        rng, found = np.random.default_rng(self._seed), defaultdict(list)
        for _ in trange(self._scans, desc="low contrast", file=sys.stdout):
            phantom, corners = rod_phantom(rng)
            sinogram = simulate_sinogram(WATER_PER_MM * phantom.expand(self._slices, -1, -1), geometry)
            for dose in self._doses:
                scan = scan_at_dose(sinogram, geometry, dose * self._photons, self._electronic, rng)
                for method, reconstructor in self._contenders.items():
                    image = reconstructor(scan).image.numpy()
                    cut = [[image[:, y : y + REGION, x : x + REGION] for y, x in sites] for sites in corners]
                    found[method, dose].append(np.reshape(cut, (len(corners), -1, REGION, REGION)))
        return {key: np.stack(scans, 1) for key, scans in found.items()}

    def _table(self, results: Results) -> str:
        means = {key: np.mean([each.detectability for each in ratings]) for key, ratings in results.items()}
        rows = [["Method", "Dose", *_ROD_NAMES, "Mean d′"], ["---"] * (len(RODS) + 3)]
        for (method, dose), ratings in sorted(results.items()):
            cells = [f"{each.detectability:.2f} ({each.area:.2f})" for each in ratings]
            rows.append([method, f"{dose:.0%}", *cells, f"{means[method, dose]:.2f}"])
        reference, *others = self._contenders
        lines = [f"| {' | '.join(row)} |" for row in rows] + ["", "Detectability d′, and the area under the ROC curve."]
        for method in others:
            own = np.array([means[method, dose] for dose in self._doses])
            match = matching_dose(np.array(self._doses), own, float(means[reference, 1.0]))
            beyond = f"under {self._doses[0]:.0%}" if own[0] > means[reference, 1.0] else f"over {self._doses[-1]:.0%}"
            lines.append(f"{method} equals full-dose {reference} at {f'{match:.0%}' if match else beyond} of the dose.")
        return "\n".join(lines) + "\n"

    def _curves(self, results: Results) -> Figure:
        figure = Figure((3.2 * len(RODS), 4.2), layout="constrained")
        for rod, name in enumerate(_ROD_NAMES):
            axes = figure.add_subplot(1, len(RODS), rod + 1)
            for (method, dose), ratings in sorted(results.items()):
                style = ["--", "-", ":", "-."][list(self._contenders).index(method) % 4]
                label = f"{method}, {dose:.0%}" if rod == 0 else None
                axes.plot(*ratings[rod].roc(), style, color=f"C{self._doses.index(dose)}", label=label)
            axes.set(title=name, xlabel="False positives", ylabel="True positives", aspect=1, xlim=(0, 1), ylim=(0, 1))
        figure.legend(loc="outside lower center", ncols=len(self._doses), frameon=False)
        return figure
