"""Proximal steps for the data term ½ ‖K u − z‖², from which each forward model takes the best that it allows."""
