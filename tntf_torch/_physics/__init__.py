"""How an image becomes a measurement: the grid, the forward models with their data steps, colour and noise."""
