"""G/M/1, whose counts are geometric. The theory is in docs/theory/geometric.md."""
