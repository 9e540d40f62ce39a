"""How everything is timed. Nothing here imports JAX before it is called."""

import dataclasses
import math
import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the command line chose.

    Attributes:
        quick: Tiny sizes, which check the benchmark and measure nothing.
        peers: Whether the peers run.
        repeats: How many timings the best is taken from.
        clock: `"wall"`, or `"cpu"` for the process's CPU time.
    """

    quick: bool = False
    peers: bool = True
    repeats: int = 5
    clock: str = "wall"

    def cycles(self, full: int) -> int:
        """The length of a run that has `full` cycles at full size."""
        return max(4, min(full // 25, 100)) if self.quick else full

    def now(self) -> float:
        return time.process_time() if self.clock == "cpu" else time.perf_counter()

    def once(self, call: Callable[[], T]) -> tuple[T, float]:
        """What `call` returns, and the seconds until all of that was computed."""
        import jax

        start = self.now()
        result = jax.block_until_ready(call())
        return result, self.now() - start

    def best(self, calls: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
        """Seconds for each warm call: the best of interleaved timings of at least 0.3 s each."""
        least = 0.01 if self.quick else 0.3
        best = dict.fromkeys(calls, math.inf)
        for _ in range(self.repeats):
            for name, call in calls.items():
                total, count = 0.0, 0
                while total < least:
                    total, count = total + self.once(call)[1], count + 1
                best[name] = min(best[name], total / count)
        return best


def peak_bytes() -> int:
    """The most memory that this process has held, JAX's own included, plus an accelerator's."""
    import jax

    unit = 1 if sys.platform == "darwin" else 1024
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    held = sum((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in accelerators)
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + held


def import_seconds(settings: Settings) -> float:
    """What `import jaxda` adds to `import jax`, in a process that has imported neither."""
    import jax  # noqa: F401

    start = settings.now()
    import jaxda  # noqa: F401

    return settings.now() - start
