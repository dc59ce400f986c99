"""Metrics, the observer, statistics and the fidelity check."""
