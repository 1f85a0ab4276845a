"""Optimization under constraints that are too many, too costly or too random to project onto."""
