"""Constraint generation: solving on a few rows, and adding those that the answer violates.

`traced` does that for a stored family, in one compiled loop. `rounds` does it in Python for an
indexed family, since the number of rows to keep is then not known in advance.
"""
