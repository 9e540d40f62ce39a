"""Splitting a likelihood among filters. Nothing here knows a concrete filter."""

from jaxda.tempering._criteria import ESS, IQR, Always
from jaxda.tempering._rules import LinearESS, SkewKurtosis, TargetESS
from jaxda.tempering._schedules import AdaptiveSchedule, Schedule
from jaxda.tempering._tempered import Tempered

__all__ = [
    "ESS",
    "IQR",
    "AdaptiveSchedule",
    "Always",
    "LinearESS",
    "Schedule",
    "SkewKurtosis",
    "TargetESS",
    "Tempered",
]
