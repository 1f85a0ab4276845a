"""The pieces that algorithms are chained from."""
