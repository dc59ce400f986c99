"""Raw CT, one module a format."""
