"""Helpers for tensors, which every part of the package may use."""
