"""What can happen during a run, as bit flags."""

import enum
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp


class InputWarning(UserWarning):
    """An input that is accepted, but looks like a mistake.

    If it is right, silence the warning with
    `warnings.filterwarnings("ignore", category=jaxda.InputWarning)`.
    """


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn, pointing at the line outside jaxda that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxda.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Status(enum.IntFlag):
    """The flags of `Result.status`. Test one with `result.status & Status.FALLBACK`.

    Attributes:
        OK: Nothing to report.
        FALLBACK: Sinkhorn did not converge and the exact plan was used. Harmless.
        DROPPED_MEMBER: A member or its predicted observation was not finite, and the others
            went on without it. Harmless.
        REJECTED_OBSERVATION: The gross-error check left an observation out. Harmless.
        DIVERGED: Fewer than two members were finite, or the analysis was not.
        ZERO_LIKELIHOOD: Every member had likelihood 0 or NaN.
        TRANSPORT_FAILED: The exact solver stopped at its iteration limit.
        STEP_LIMIT: The FPF's sub-steps ran out before the likelihood was spent.
        INVALID_VALUE: A traced setting, variance or observation was out of its range.
        UNSTABLE_STEP: The model's time step broke its stability (CFL) limit.
        UNDEFINED_OPERATOR: The operator was not finite for some finite members, which were dropped.
        UNPREDICTED_OBSERVATION: The operator gave NaN for an observation, which was left out.
        SUSPECT_VALUE: An observation far from the forecast looks like a code for a gap, as -999.
        LOW_PRECISION: An observation's error is below what the run's dtype can resolve.
        NAN_INPUT: The cycle failed, and its input is not finite.
        NOT_CONVERGED: An iterative analysis stopped at its limit, and gave its last iterate.
        WRAPPED_STATE: The members of a state's angle lie on both sides of its period's end.
        UNFAMILIAR: The cycle is unlike those that `Learned` was trained on, and less than half of
            its correction was made. Harmless.
    """

    OK = 0
    FALLBACK = 1
    DROPPED_MEMBER = 2
    REJECTED_OBSERVATION = 4
    DIVERGED = 8
    ZERO_LIKELIHOOD = 16
    TRANSPORT_FAILED = 32
    STEP_LIMIT = 64
    INVALID_VALUE = 128
    UNSTABLE_STEP = 256
    UNDEFINED_OPERATOR = 512
    UNPREDICTED_OBSERVATION = 1024
    SUSPECT_VALUE = 2048
    LOW_PRECISION = 4096
    NAN_INPUT = 8192
    NOT_CONVERGED = 16384
    WRAPPED_STATE = 32768
    UNFAMILIAR = 65536


ADVICE = {
    Status.INVALID_VALUE: (
        "a traced value was out of range. Check that variances are positive, covariances "
        "positive definite, observations finite or NaN, and the filter's settings in range"
    ),
    Status.UNSTABLE_STEP: (
        "the model's time step broke its CFL limit. Use a smaller dt and more steps"
    ),
    Status.ZERO_LIKELIHOOD: (
        "every member had likelihood 0 or NaN. Check the observation and log_density, or start "
        "from a wider ensemble"
    ),
    Status.DIVERGED: (
        "the ensemble is no longer finite. Try a smaller model time step, less inflation or "
        "rejuvenation, or System(constrain=...) to keep the members physical"
    ),
    Status.TRANSPORT_FAILED: (
        "the exact transport solver hit its iteration limit. Raise Exact(max_iterations=...)"
    ),
    Status.STEP_LIMIT: (
        "the FPF ran out of sub-steps, as it does when a member is too isolated to follow a sharp "
        "likelihood. Widen FPF(bandwidth=...), raise max_steps, or temper it with a Kalman filter"
    ),
    Status.NAN_INPUT: (
        "inputs has a NaN or an infinity in that cycle. Fill it in: only observations may have gaps"
    ),
}
"""Cause and remedy for each flag that makes an estimate untrustworthy, root causes first."""

FAILURES = sum(map(int, ADVICE))

CAUTIONS = {
    Status.SUSPECT_VALUE: (
        "an observation lies far from the forecast and looks like a fill value or a code for a "
        "gap, but was used. If it is one, replace it by NaN"
    ),
    Status.LOW_PRECISION: (
        "the run's precision cannot hold an observation to within its error. Subtract an origin "
        "from the state and the observations, or use float64 in place of float32"
    ),
    Status.UNDEFINED_OPERATOR: (
        "the operator is undefined (NaN or infinite) for some members. They were dropped, which "
        "shifts the estimate. Define it for every state, as by sqrt(maximum(x, 0)), or keep the "
        "members in its domain by System(constrain=...)"
    ),
    Status.UNPREDICTED_OBSERVATION: (
        "the operator gave NaN for an observation, as it does for a sensor off the grid or one "
        "whose position in inputs is NaN. That observation was left out; set it to NaN if that is "
        "right"
    ),
    Status.WRAPPED_STATE: (
        "a component of the state is observed as an angle, and its members lie on both sides of "
        "the period's end, as 355 and 5 do, so their mean and their update are wrong. Keep them "
        "together, as 355 and 365: take no remainder in step or constrain"
    ),
}
"""Cause and remedy for each flag that may mean a mistake, although the run goes on."""


def flag_if(condition: Any, flag: Status) -> jax.Array:
    """`flag` where `condition` holds and 0 elsewhere, as int32."""
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


def merge_flags(status: jax.Array) -> jax.Array:
    """The union of all the flags in an int32 array."""
    # A maximum for each flag, because XLA cannot reduce by `or` across devices.
    flags = jnp.array(list(Status), jnp.int32)
    return (jnp.reshape(status, (-1, 1)) & flags[None]).max(0, initial=0).sum(dtype=jnp.int32)
