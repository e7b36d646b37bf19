"""What is measured for a volume: its noise and range, and its kernel from beads."""
