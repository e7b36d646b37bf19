"""The public modules: they check the input, choose the settings and run the solver."""

from .._compat import operators  # noqa: F401  Importing a layer is all that an exported program needs.
