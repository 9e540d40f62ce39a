"""Tuning filters and learning models by gradient, with optax."""

from jaxda.tuning._losses import crps_loss, likelihood_loss, rmse_loss
from jaxda.tuning._space import bounded, positive
from jaxda.tuning._tune import Tuned, tune

__all__ = ["Tuned", "bounded", "crps_loss", "likelihood_loss", "positive", "rmse_loss", "tune"]
