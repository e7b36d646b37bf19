"""Is the result right? A sample is solved to check the noise, and each result is checked against its input."""
