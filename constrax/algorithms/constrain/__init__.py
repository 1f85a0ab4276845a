"""The parts of `constrain`: penalties and multipliers that are set from the optimizer's steps.

A *force* is anything added to the loss's gradient. `response` measures how far a force moves the
parameters. `penalty` turns violations into forces on that scale. `whole`, `batches` and
`working_set` apply it to the three kinds of family, among which `members` chooses. `normals` does
the same for a set or a proximal term.
"""

from constrax.algorithms.constrain.api import ConstrainState, Polished, constrain

__all__ = ["ConstrainState", "Polished", "constrain"]
