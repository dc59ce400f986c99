"""PD-UNet: a primal-dual UNet for sparse-view CT and radial MRI."""
