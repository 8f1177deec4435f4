"""Reads a pass from the host, and describes it to the core."""
