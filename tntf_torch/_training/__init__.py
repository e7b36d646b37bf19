"""Training of the learned layer."""
