"""One recipe for each shipped network or table. `tntf train` runs the first, and `__main__.py` the others."""
