"""The fitters, one for each kind of arrivals or service, and the choice among them."""
