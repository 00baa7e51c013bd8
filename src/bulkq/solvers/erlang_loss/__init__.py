"""Erlang's loss system M/G/c/c. The theory is in docs/theory/erlang-loss.md."""
