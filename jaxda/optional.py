"""Packages that come with an extra, imported when they are first needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which of jaxda's extras installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which could not be imported ({error}). "
            f"It comes with the extra '{extra}': pip install 'jaxda[{extra}]'"
        ) from error
