"""Ensemble and particle filters with adaptive tempering, in JAX.

The public interface is what `__all__` lists, here and in the modules that it names.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxda import models, scores
from jaxda._base import moved as _moved
from jaxda._base.anywhere import ANYWHERE
from jaxda._base.status import InputWarning, Status
from jaxda._data.fields.fields import Fields, from_xarray
from jaxda._data.reports.reading import from_reports
from jaxda._data.reports.reports import Reports
from jaxda._data.tables import from_long, time_steps
from jaxda._problem.external import external
from jaxda._problem.interpolation import interpolate
from jaxda._problem.likelihood import Likelihood
from jaxda._problem.state import Info, State
from jaxda._problem.system import Observation, System, select
from jaxda._protocol.evidence import Evidence
from jaxda._protocol.filter import Filter
from jaxda._protocol.local import LocalFilter, Place
from jaxda._protocol.wrapper import Wrapper
from jaxda._storage.checkpoint import load, save
from jaxda.batching import batch
from jaxda.cycle import Cycle, Result, analysis, assimilate, departures, forecast, simulate
from jaxda.filters import (
    EAKF,
    ESMDA,
    ESRF,
    ETKF,
    ETPF,
    FPF,
    LESRF,
    LETKF,
    LETPF,
    LNETF,
    NETF,
    AdaptiveInflation,
    AdditiveInflation,
    Bootstrap,
    Bounded,
    EnKF,
    EnKFN,
    IEnKS,
    Nudged,
    Relaxed,
    Var3D,
    Var4D,
)
from jaxda.learning import Learned, LearnedCriterion, LearnedRule, train
from jaxda.localization import Localization
from jaxda.tempering import (
    ESS,
    IQR,
    AdaptiveSchedule,
    Always,
    Criterion,
    LinearESS,
    Rule,
    Schedule,
    SkewKurtosis,
    TargetESS,
    Tempered,
)
from jaxda.transport import Exact, Sinkhorn
from jaxda.tuning import Tuned, bounded, crps_loss, likelihood_loss, positive, rmse_loss, tune

if TYPE_CHECKING:
    from jaxda import experiments, plot

__version__ = "0.1.0"

__all__ = [
    "ANYWHERE",
    "EAKF",
    "ESMDA",
    "ESRF",
    "ESS",
    "ETKF",
    "ETPF",
    "FPF",
    "IQR",
    "LESRF",
    "LETKF",
    "LETPF",
    "LNETF",
    "NETF",
    "AdaptiveInflation",
    "AdaptiveSchedule",
    "AdditiveInflation",
    "Always",
    "Bootstrap",
    "Bounded",
    "Criterion",
    "Cycle",
    "EnKF",
    "EnKFN",
    "Evidence",
    "Exact",
    "Fields",
    "Filter",
    "IEnKS",
    "Info",
    "InputWarning",
    "Learned",
    "LearnedCriterion",
    "LearnedRule",
    "Likelihood",
    "LinearESS",
    "LocalFilter",
    "Localization",
    "Nudged",
    "Observation",
    "Place",
    "Relaxed",
    "Reports",
    "Result",
    "Rule",
    "Schedule",
    "Sinkhorn",
    "SkewKurtosis",
    "State",
    "Status",
    "System",
    "TargetESS",
    "Tempered",
    "Tuned",
    "Var3D",
    "Var4D",
    "Wrapper",
    "analysis",
    "assimilate",
    "batch",
    "bounded",
    "crps_loss",
    "departures",
    "experiments",
    "external",
    "forecast",
    "from_long",
    "from_reports",
    "from_xarray",
    "interpolate",
    "likelihood_loss",
    "load",
    "models",
    "plot",
    "positive",
    "rmse_loss",
    "save",
    "scores",
    "select",
    "simulate",
    "time_steps",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name in ("experiments", "plot"):
        return importlib.import_module(f"jaxda.{name}")
    raise AttributeError(f"module 'jaxda' has no attribute {name!r}")


_moved.keep_old_paths()
