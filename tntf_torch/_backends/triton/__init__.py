"""The fused GPU kernels. A module or kernel with a twin in `numba/` has the same name there."""
