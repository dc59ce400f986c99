"""Deep IR: low-dose CT by weighted least squares and a 3D denoiser in turn."""
