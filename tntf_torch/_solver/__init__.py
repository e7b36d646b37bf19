"""PD3O and the ways to differentiate it."""
