"""Scatter, estimated from the attenuation image and the counts."""
