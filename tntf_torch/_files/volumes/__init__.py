"""Volumes in files: their axes, their kernels, and stores that are read and written piece by piece."""
