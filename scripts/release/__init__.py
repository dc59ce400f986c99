"""Builds for a model zoo, and a check of the installation."""
