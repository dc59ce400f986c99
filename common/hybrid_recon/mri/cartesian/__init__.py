"""Undersampled Cartesian MRI."""
