"""Filters with a small network in them, and their training on twin experiments."""

from jaxda.learning._decisions import LearnedCriterion, LearnedRule
from jaxda.learning._learned import Learned
from jaxda.learning._train import train

__all__ = ["Learned", "LearnedCriterion", "LearnedRule", "train"]
