"""DCNwPDC: fast MRI of one contrast, guided by an image of another."""
