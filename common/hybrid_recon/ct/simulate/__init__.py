"""Projections from images, for training, evaluation and examples."""
