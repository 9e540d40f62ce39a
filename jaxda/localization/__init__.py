"""Which observations each part of the state sees. Only `Localization` is public, from `jaxda`."""

from jaxda.localization.grid import Localization
from jaxda.localization.neighborhoods import Chunk, Neighborhoods

__all__ = ["Chunk", "Localization", "Neighborhoods"]
