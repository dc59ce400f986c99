"""The report of one reconstruction."""
