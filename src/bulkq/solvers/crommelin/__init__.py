"""BMAP/D/c by Crommelin's recursion and Franx's formula. The theory is in docs/theory/crommelin.md."""
