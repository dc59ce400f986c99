"""K-space from images, for training, evaluation and examples."""
