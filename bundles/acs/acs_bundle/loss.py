"""The training loss, under the name that configs know it by."""

from hybrid_recon.mri import log_mse

__all__ = ["log_mse"]
