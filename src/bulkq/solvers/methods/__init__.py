"""One module a method. Each lists what it offers in `METHODS`, and is found by the registry."""
