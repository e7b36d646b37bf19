"""What `restore` does with a volume: it measures a sample, and then solves and checks it tile by tile."""
