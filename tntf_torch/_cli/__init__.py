"""The command line."""

MOST_PIXELS = 500_000_000
