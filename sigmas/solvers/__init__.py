"""Weights of steps, and the loops that apply them."""
