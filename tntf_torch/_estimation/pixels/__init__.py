"""Which pixels are valid, and the range of their values."""
