"""Cartesian MRI with an image of another contrast."""
