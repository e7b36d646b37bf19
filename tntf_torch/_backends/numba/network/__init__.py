"""The kernels of the networks, for float32 features with their channels last."""
