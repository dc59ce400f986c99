"""What earlier networks called to reach the kernels themselves."""

from hybrid_recon.nn.acceleration import accelerate
from hybrid_recon.nn.convolve import convolve, in_kernels, on_plain_cpu, widened

__all__ = ["convolve", "in_kernels", "on_plain_cpu", "widened"]

use_fast_convolutions = train_with_fast_convolutions = accelerate
