"""The drivers of stochastic methods."""
