"""Checking and repairing a given kernel, and estimating an unknown one."""
