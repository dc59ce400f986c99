"""Siemens raw data."""
