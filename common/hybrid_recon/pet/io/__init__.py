"""Raw PET, one module a format."""
