"""DIR-PCCT: photon-counting CT from half of the views, by a shared prior and deep iterative refinement."""
