"""Draws small scans with up to three flaws each, and prints those whose run is wrong in silence, or fails in vain."""

import argparse
import logging

from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.timing import show
from scripts.campaign.rates import FRESH_SEEDS, outcomes, rates

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=len(FRESH_SEEDS))
parser.add_argument("--first", type=int, default=0, help=f"the seed; those from {FRESH_SEEDS[0]} on are for reporting")
parser.add_argument("--step", type=int, default=1, help="3 keeps to one modality")
options = parser.parse_args()
tune_process()
logging.disable(logging.WARNING)
seen = []
for outcome in outcomes(range(options.first, options.first + options.step * options.draws, options.step)):
    seen.append(outcome)
    if not outcome.holds:
        print(outcome, flush=True)
show("campaign", rates(seen))
