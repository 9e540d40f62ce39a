"""Every filter lowers for CUDA and TPU. Nothing here runs on either."""

import re

import jax
import numpy as np
import pytest

from tests.contract.catalog import NOISE, each
from tests.contract.test_gradients import loss, problem_of


@each()
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_value_and_gradient_lower_without_callbacks_float64_or_low_precision(name, platform):
    problem = jax.tree.map(np.float32, problem_of(name) | {"noise": NOISE})
    with jax.enable_x64(False):
        text = "".join(
            function.trace(problem).lower(lowering_platforms=(platform,)).as_text()
            for function in (VALUE, GRADIENT)
        )
    assert "callback" not in text and "host_transfer" not in text
    assert "f64" not in text and "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


VALUE, GRADIENT = jax.jit(loss), jax.jit(jax.grad(loss))
