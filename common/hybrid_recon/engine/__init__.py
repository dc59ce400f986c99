"""The MONAI and Ignite glue for inference, training and validation."""
