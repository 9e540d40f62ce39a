"""Test models. Each is a `step` for `System`, and its physical parameters are pytree leaves."""

from jaxda.models._lorenz import Lorenz63, Lorenz96

__all__ = ["Lorenz63", "Lorenz96"]
