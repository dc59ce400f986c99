"""Photon-counting CT, with its material maps."""
