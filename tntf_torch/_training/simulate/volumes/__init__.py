"""Drawn specimens, and the microscopes that record them."""
