"""Kernels read from stars, beads and streaks of light."""
