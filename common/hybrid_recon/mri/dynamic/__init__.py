"""Dynamic MRI, as a series of low rank."""
