"""Plain modules, with tensors in and tensors out, and the files that hold their weights."""
