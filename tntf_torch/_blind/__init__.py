"""Finding the kernel of a blurred picture."""
