"""Kernels on arrays. Nothing here knows what a queue is."""
