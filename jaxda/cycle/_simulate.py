"""Twin experiments."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda._base import checks
from jaxda._base.pytree import evolve, static
from jaxda._base.status import Status, flag_if
from jaxda._problem.errors import Errors
from jaxda._problem.sensor import Sensor, observation_layout
from jaxda._problem.state import State
from jaxda._problem.system import System
from jaxda._xla.products import matmul
from jaxda._xla.sharding import ONE_DEVICE, Shards
from jaxda.cycle import _arguments as arguments
from jaxda.cycle import _pieces as pieces
from jaxda.cycle import _series as series
from jaxda.cycle._alignment import aligned
from jaxda.cycle._core import blame_inputs
from jaxda.cycle._dynamics import Dynamics, Stream
from jaxda.cycle._loop import Loop
from jaxda.cycle._members import as_lone_member
from jaxda.cycle._messages import report
from jaxda.cycle._screening import is_coarse


def simulate(
    key: Array, system: System, x0: Any, cycles: int, *, inputs: Any = None
) -> tuple[Any, Any]:
    """Run the model once, and observe it with Gaussian errors.

    The draws are independent of those that `assimilate` makes from the same key.

    Args:
        key: A random key.
        system: The model and its observations. `log_density` is not used, and periodic
            observations are not wrapped.
        x0: One state, at time 0; under a `view`, the model's own.
        cycles: The number of cycles, T.
        inputs: As for `assimilate`.

    Returns:
        The truth after each cycle, with a leading axis T, and the observations, `(T, p)` or in
        the structure of the operator's value. Under a `view` the truth is what `read` gives.
    """
    with arguments.public_call():
        arguments.check_system(system)
        (member, dtype), cycles = as_lone_member(x0, system), checks.count("cycles", cycles, 0)
        system, _, inputs = aligned(system, None, None, State(member), None, inputs, series=True)
        system = arguments.as_system(system, member, dtype)
        inputs = series.as_inputs("inputs", inputs, system, cycles)
        run = arguments.as_key(key), system, member, inputs, cycles
        _, (truth, observations, status) = run_truth(*run)
        if arguments.is_known(status):
            status = np.asarray(jax.block_until_ready(status))
            report(status & _REPORTED, "observations", observations, inputs)
    return truth, observations


def run_truth(key: Array, system: System, member: Any, inputs: Any, cycles: int) -> tuple[Any, Any]:
    """The last state of an ensemble of one, and each cycle's truth, observations and status."""
    return pieces.run(_Twin(key, system, inputs, cycles), member)


_REPORTED = (Status.NAN_INPUT | Status.LOW_PRECISION).value


class _Twin(Loop):
    key: Any
    system: System
    inputs: Any
    cycles: int
    shards: Shards = static(default=ONE_DEVICE)
    dynamics: Any = None

    @property
    def rows(self) -> int:
        return self.cycles

    @property
    def items(self) -> Any:
        return self.inputs

    def begin(self, state: Any) -> tuple[Self, Any]:
        dynamics = Dynamics.of(self.system, state, self.shards)
        keys = [jax.random.fold_in(self.key, s.value) for s in (Stream.TRUTH, Stream.ERRORS)]
        return evolve(self, key=keys, dynamics=dynamics), dynamics.carried(state)

    def step(self, state: Any, item: Any, row: Array) -> tuple[Any, Any]:
        dynamics, (model_key, error_key) = self.dynamics, self.key
        state, _ = dynamics.advance(jax.random.fold_in(model_key, row), state, item)
        x, layout = dynamics.seen(state), dynamics.layout
        obs_layout = observation_layout(self.system.observation.operator, layout, item, x.dtype)
        sensor = Sensor(self.system, layout, obs_layout, self.shards, item)
        y = sensor.observe(x)[0]
        errors = Errors.of(sensor.errors(y.dtype), jnp.ones(len(y), bool))
        noise = jax.random.normal(jax.random.fold_in(error_key, row), y.shape, y.dtype)
        lost = flag_if(~jnp.isfinite(x).all(), Status.DIVERGED | Status.DROPPED_MEMBER)
        status = flag_if(is_coarse(y, errors.std).any(), Status.LOW_PRECISION)
        y += errors.std * noise if errors.cholesky is None else matmul(errors.cholesky, noise)
        outputs = layout.unflatten(x[0]), obs_layout.unflatten(y), status | blame_inputs(lost, item)
        return state, outputs

    def end(self, state: Any) -> Any:
        return self.dynamics.returned(state)
