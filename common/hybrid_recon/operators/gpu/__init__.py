"""The projectors as Triton kernels. These modules need only torch, NumPy and Triton.

In every kernel the lanes of a warp are neighbouring rays or pixels, which read neighbouring values, and each lane holds
a few rows or slices, which share its arithmetic in the plane. Offsets into images and sinograms have 64 bits.
"""
