"""What `evaluate.yaml` is made of: the methods to compare, and the engine that scores them."""

import logging
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ignite.engine import Events
from ignite.handlers import ProgressBar
from monai.engines import Evaluator

from hybrid_recon.engine.config import build
from hybrid_recon.engine.inference import Reconstructor
from hybrid_recon.engine.runtime import one_at_a_time
from hybrid_recon.errors import SettingError
from hybrid_recon.evaluation.comparison import Comparison, Score
from hybrid_recon.settings import as_list

_log = logging.getLogger(__name__)


def contenders(
    bundle_root: Path,
    methods: str | Sequence[str],
    options: Mapping[str, Any],
    learned_baselines: Mapping[str, Path | None] | None = None,
    network_method: str = "network",
    presets: Mapping[str, Mapping[str, Any]] | None = None,
) -> dict[str, Reconstructor]:
    """Each of `methods` as `inference.json` runs it under `options`, after the learned baselines that have weights.

    `network_method` is the method that runs a network alone. A name in `presets` stands for those keys of the config.
    """
    variants = {
        model: {"method": network_method, "model": model, "weights": weights}
        for model, weights in (learned_baselines or {}).items()
        if weights is not None
    }
    variants |= {method: dict((presets or {}).get(method, {"method": method})) for method in as_list(methods)}
    if not variants:
        raise SettingError("methods is empty")
    return {name: build(bundle_root, "reconstructor", {**options, **variant}) for name, variant in variants.items()}


class ComparisonEvaluator(Evaluator):
    """Scores every contender on every case, and writes the comparison to `output_dir`.

    A case has `scores(method, reconstructor)`, which returns one `Score` for each of its conditions.
    """

    def __init__(
        self,
        dataset: Any,
        contenders: Mapping[str, Reconstructor],
        output_dir: Path,
        comparison: type[Comparison] = Comparison,
    ) -> None:
        super().__init__(next(iter(contenders.values())).device, one_at_a_time(dataset), decollate=False)
        self._contenders, self._folder, self._comparison = contenders, Path(output_dir), comparison
        if self._folder.is_file():
            raise SettingError(f"{self._folder}: output_dir must be a folder")
        self._scores: list[Score] = []
        ProgressBar(persist=True, desc="cases", file=sys.stdout).attach(self)
        self.add_event_handler(Events.STARTED, lambda: self._scores.clear())
        self.add_event_handler(Events.COMPLETED, self._write)

    def _iteration(self, engine: Any, batchdata: Any) -> dict[str, Any]:
        scores = [score for contender in self._contenders.items() for score in batchdata.scores(*contender)]
        self._scores += scores
        return {"scores": scores}

    def _write(self) -> None:
        comparison = self._comparison(self._scores)
        comparison.write(self._folder)
        _log.info(f"{comparison.table()}\nWrote metrics.csv, summary.md and boxplots.png to {self._folder}")
