"""PETSIRD list mode, through the `petsird` package."""
