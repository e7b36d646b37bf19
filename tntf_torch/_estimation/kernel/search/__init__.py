"""Blind kernel estimation: alternating minimisation from coarse to fine."""
