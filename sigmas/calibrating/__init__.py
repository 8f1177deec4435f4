"""Fits sigmas and weights to long runs that are made for the purpose."""
