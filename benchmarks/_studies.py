"""The command line of a benchmark that consists of named studies."""

import argparse
from collections.abc import Callable

import jax


def run_studies(description: str | None, *functions: Callable[[], None]) -> None:
    """Run those that the arguments name, or all, in float64."""
    studies = {study.__name__: study for study in functions}
    parser = argparse.ArgumentParser(description=(description or "").partition("\n")[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    names = parser.parse_args().studies or list(studies)
    if unknown := [name for name in names if name not in studies]:
        parser.error(f"studies must be among {', '.join(studies)}, got {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in names:
        studies[name]()
