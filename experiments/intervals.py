"""Means and rates over scenes, each with its 95% interval."""

from jaxbss.evaluation.summary import Interval

__all__ = ["Interval"]
