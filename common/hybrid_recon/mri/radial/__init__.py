"""Radial MRI from few spokes."""
