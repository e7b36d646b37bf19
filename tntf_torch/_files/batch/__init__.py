"""Working through many files."""
