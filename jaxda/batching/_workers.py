"""Threads that compute while the caller waits, and so can attend to Ctrl-C.

A program with callbacks runs in the thread that starts it, where Python would see no signal.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxda._xla.interrupt import Stop


@contextlib.contextmanager
def workers(count: int, stop: Stop | None = None) -> Iterator[Callable[..., list[Any]]]:
    """A `map` on `count` threads. If the block fails, `stop` ends the runs that have begun."""
    config: Any = jax.config
    x64, streams = config.jax_enable_x64, config.jax_threefry_partitionable
    pool = ThreadPoolExecutor(count)

    def call(function: Callable[[Any], Any], item: Any) -> Any:
        with jax.enable_x64(x64), jax.threefry_partitionable(streams):  # they belong to a thread
            return function(item)

    def each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        results = []
        for future in [pool.submit(call, function, item) for item in items]:
            while not wait([future], timeout=0.1).done:  # not every platform interrupts a wait
                pass
            results.append(future.result())
        return results

    try:
        yield each
    except BaseException:
        if stop is not None:
            stop.set()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
