"""Distributions and the records that hold them."""
