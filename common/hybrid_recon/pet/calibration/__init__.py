"""The factors and background of a PET scan."""
