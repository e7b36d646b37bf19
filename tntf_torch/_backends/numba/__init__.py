"""The fused CPU kernels. A module or kernel with a twin in `triton/` has the same name there."""
