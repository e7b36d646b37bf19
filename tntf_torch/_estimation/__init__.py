"""What is measured from a picture without solving: its scale and its noise."""
