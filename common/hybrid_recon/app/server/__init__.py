"""A warm process that scanners call over the streaming protocol of MRD."""
