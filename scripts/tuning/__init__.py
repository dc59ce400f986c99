"""Sweeps of settings on the validation split."""
