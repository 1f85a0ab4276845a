"""Constraints that hold at every point of a set.

`geometry` has the set and draws from it, `search` climbs to where a function is largest,
`family` has `for_all` itself, and `peaks` says how its maxima move with the parameters.
"""
