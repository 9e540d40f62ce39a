"""The hardware and the software that a run was measured on."""

import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any

import jax

from benchmarks._process import usable_cores
from benchmarks._timing import Settings

_PACKAGES = ("jaxda", "jax", "jaxlib", "numpy", "scipy", "dapper", "cuthbert", "pot")


def describe(settings: Settings) -> dict[str, Any]:
    """As a measurement's process sees them."""
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        for found in importlib.metadata.distributions(name=name):
            versions.setdefault(name, found.version)
    return {
        "processor": _processor(),
        "cores": len(usable_cores()) or os.cpu_count(),
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "load": os.getloadavg()[0],
        "system": f"{platform.system()} {platform.machine()}",
        "backend": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "environment": {name: os.getenv(name) for name in ("OPENBLAS_NUM_THREADS", "XLA_FLAGS")},
        "versions": versions,
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
