"""Raw MRI, one module a format."""
