"""Noise models, and how they are measured."""
