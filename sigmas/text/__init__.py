"""Sigmas to and from text, and as a picture."""
