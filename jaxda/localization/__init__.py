"""Which observations each part of the state sees, and how strongly."""

from jaxda.localization.grid import Localization
from jaxda.localization.neighborhoods import Chunk, Neighborhoods

__all__ = ["Chunk", "Localization", "Neighborhoods"]
