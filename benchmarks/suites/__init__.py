"""`minimize` on standard test sets, beside the solvers that are best at each.

A standard set is a module with `names()`, `SOLVERS` and a class `Problem(name)`. That has a method
for each solver, which returns a function that solves, and `grade(x)`, which uses nothing of
constrax. The programs of `generated` need no other solver, since their answers are known.
"""
