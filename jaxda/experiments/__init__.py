"""Twin experiments from the literature, by name, each with its published scores."""

from jaxda.experiments._catalog import NAMES, PAPER, load
from jaxda.experiments._experiment import Experiment, Row, Twin
from jaxda.experiments._runner import Scores, run

__all__ = ["NAMES", "PAPER", "Experiment", "Row", "Scores", "Twin", "load", "run"]
