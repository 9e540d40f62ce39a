"""Optimal transport from weighted members to equally weighted ones, on plain arrays."""

from jaxda.transport._base import Transport
from jaxda.transport._exact import Exact
from jaxda.transport._line import transport_1d
from jaxda.transport._second_order import second_order
from jaxda.transport._sinkhorn import Sinkhorn

__all__ = ["Exact", "Sinkhorn", "Transport", "second_order", "transport_1d"]
