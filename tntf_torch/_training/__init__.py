"""Training of the learned layer."""

# Here, where the command line can read it without importing torch.
DENOISING_SHARE = 0.24
