"""Reading and writing pictures and kernels."""

# The default limit for one file, over all its pages.
MOST_PIXELS = 500_000_000
