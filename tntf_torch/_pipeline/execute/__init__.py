"""Solves jobs in batches and tiles on a device, and converts the results back."""
