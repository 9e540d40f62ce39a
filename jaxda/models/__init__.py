"""Test models. Each is a `step` for `System`, and its physical parameters are pytree leaves."""

from jaxda.models._langevin import Langevin
from jaxda.models._lorenz63 import Lorenz63
from jaxda.models._lorenz96 import Lorenz96
from jaxda.models._shallow_water import ShallowWater

__all__ = ["Langevin", "Lorenz63", "Lorenz96", "ShallowWater"]
