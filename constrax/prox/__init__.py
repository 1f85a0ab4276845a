"""Proximal terms."""

from constrax.prox.base import Term
from constrax.prox.custom import from_prox
from constrax.prox.entrywise import elastic_net, hinge, l1, squared_l2
from constrax.prox.groups import group_lasso

__all__ = ["Term", "elastic_net", "from_prox", "group_lasso", "hinge", "l1", "squared_l2"]
