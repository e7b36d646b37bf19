"""The modules: they check the input, choose the settings and run the solver."""
