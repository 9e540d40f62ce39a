"""Many runs at once: seeds, or a grid of settings."""

from jaxda.batching._batch import batch

__all__ = ["batch"]
