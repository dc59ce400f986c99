"""Bruker ParaVision raw data."""
