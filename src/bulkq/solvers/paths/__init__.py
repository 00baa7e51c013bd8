"""One exponential server with fixed batches, solved through its free walk as Oduol and Mohanty do."""
