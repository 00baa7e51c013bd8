"""One server whose requests stay whole."""
