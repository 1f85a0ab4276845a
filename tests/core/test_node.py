import itertools

import jax
import numpy as np

from constrax import sets
from constrax._core.node import Node, static


class Scaled(Node):
    factor: float
    label: str = static(default="a")


class Shifted(Scaled):
    pass


def test_classes_with_like_fields_have_different_structures():
    # `jit` compares structures to choose a compiled program.
    nodes = Scaled(1.0), Scaled(1.0, "b"), Shifted(1.0)
    nodes += sets.l1_ball(), sets.l2_ball(), sets.simplex(), sets.l1_sphere()
    for first, second in itertools.combinations(map(jax.tree.structure, nodes), 2):
        assert first != second
    assert jax.tree.structure(Scaled(1.0)) == jax.tree.structure(Scaled(2.0))


def test_mapping_keeps_the_class_the_static_fields_and_the_names():
    doubled = jax.jit(lambda node: jax.tree.map(lambda x: 2 * x, node))(Shifted(np.ones(2), "b"))
    assert type(doubled) is Shifted and doubled.label == "b"
    ((path, leaf),) = jax.tree.leaves_with_path(doubled)
    assert jax.tree_util.keystr(path) == ".factor" and leaf.tolist() == [2, 2]
