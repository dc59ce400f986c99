"""Counts from images, for training, evaluation and examples."""
