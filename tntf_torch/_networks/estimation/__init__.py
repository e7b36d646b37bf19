"""The networks that measure noise and search for kernels."""
