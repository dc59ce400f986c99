"""How often the property fails."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from scripts.benchmarks.timing import Figures
from scripts.campaign.ct import CT
from scripts.campaign.mri import MRI
from scripts.campaign.pet import PET
from scripts.campaign.trial import Outcome, run_trial

FRESH_SEEDS = range(1_000_000, 1_002_000)  # Nothing is tuned on these.


def outcomes(seeds: Iterable[int]) -> Iterator[Outcome]:
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            yield run_trial((CT, MRI, PET)[seed % 3], seed, Path(folder))


def _percent(cases: Sequence[bool]) -> float:
    return 100 * sum(cases) / max(len(cases), 1)


def rates(seen: Sequence[Outcome]) -> Figures:
    """For all scans, and for each modality."""
    figures = Figures()
    for group in ("all", "CT", "MRI", "PET"):
        own = [each for each in seen if group == "all" or group in each.scan]
        good, wrong = [each for each in own if not each.flaws], [each for each in own if each.flaws and each.wrong]
        figures |= {
            f"{group}/draws": len(own),
            f"{group}/good": len(good),
            f"{group}/wrong": len(wrong),
            f"{group}/wrong_with_pass": _percent([each.wrong and each.verdict == "pass" for each in own]),
            f"{group}/good_failed": _percent([each.verdict in ("fail", "refused") for each in good]),
            f"{group}/good_cautioned": _percent([each.verdict == "caution" for each in good]),
            f"{group}/cause_named": _percent([each.named for each in wrong]),
        }
    return figures


def fresh(data: Path) -> Figures:
    return rates(list(outcomes(FRESH_SEEDS)))
