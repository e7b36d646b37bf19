"""Simulated scenes, blurs and sensors."""
