"""Helpers for tensors, which every floor of the package may use."""
