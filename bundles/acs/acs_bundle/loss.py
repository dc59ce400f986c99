"""The training loss, under the name that configs know it by."""

from hybrid_recon.mri.cartesian.loss import log_mse

__all__ = ["log_mse"]
