"""Sets with a cheap projection."""

from constrax.sets.balls import l2_ball, l2_sphere, second_order_cone
from constrax.sets.base import Set, product
from constrax.sets.boxes import box, linf_ball, non_negative
from constrax.sets.custom import from_projection
from constrax.sets.matrices import nuclear_ball, psd, spectral_ball
from constrax.sets.order import isotonic
from constrax.sets.planes import affine, halfspace, hyperplane
from constrax.sets.section import box_section
from constrax.sets.simplex_set import l1_ball, l1_sphere, simplex

__all__ = [
    "Set",
    "affine",
    "box",
    "box_section",
    "from_projection",
    "halfspace",
    "hyperplane",
    "isotonic",
    "l1_ball",
    "l1_sphere",
    "l2_ball",
    "l2_sphere",
    "linf_ball",
    "non_negative",
    "nuclear_ball",
    "product",
    "psd",
    "second_order_cone",
    "simplex",
    "spectral_ball",
]
