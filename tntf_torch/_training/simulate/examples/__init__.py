"""Examples for the networks that measure noise, and the files that keep them."""
