"""Any optax optimizer under constraints, with no penalty and no multiplier rate to choose.

The method is an augmented Lagrangian whose penalty is inversely proportional to the optimizer's
measured step size, as in Clipped-OGD and SASC. Like LightTouch, it attends to the few constraints
that matter. `docs/algorithms.md` gives the whole rule.

`api` holds a step from end to end, and `gradient` the sequence that every family goes through:
check it, measure it if that is due (`measurement`), and penalize it (`penalty`). What differs
between kinds of family is in the rules, among which `members` chooses:
 `whole`, `estimated`, `examples`, `working_set`, `pool` and `climbing`.
`evaluation` runs the first half of that sequence inside the loss's own backward pass.
"""

import sys
import types

from constrax.algorithms.constrain import estimated, pool, whole, working_set
from constrax.algorithms.constrain.api import constrain
from constrax.algorithms.constrain.evaluation import value_and_grad
from constrax.algorithms.constrain.state import ConstrainState, Polished

__all__ = ["ConstrainState", "Polished", "constrain", "value_and_grad"]

# A pickle names the module of each class, and state format 1 has these.
_PICKLED = "constrax.transforms.feedback"
sys.modules |= {
    _PICKLED: types.ModuleType(_PICKLED),
    f"{_PICKLED}.batches": estimated,
    f"{_PICKLED}.pool": pool,
    f"{_PICKLED}.whole": whole,
    f"{_PICKLED}.working_set": working_set,
}
