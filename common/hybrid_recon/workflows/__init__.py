"""The MONAI and Ignite glue that the bundles' configs name."""
