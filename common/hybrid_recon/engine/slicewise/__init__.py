"""The inferer and data that sparse-view CT and radial MRI share."""
