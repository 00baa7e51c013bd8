"""Benchmarks: each module with a `run()` is one group of `make bench`."""
