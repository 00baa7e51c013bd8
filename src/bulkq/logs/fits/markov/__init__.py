"""Markovian arrivals for a log: `search` finds chains, `contest` ranks them by `profile`, and `fit` runs both."""
