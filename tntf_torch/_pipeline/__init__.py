"""From pictures of any type, range and size to the layers, and back."""
