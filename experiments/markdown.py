"""Markdown tables in which every cell stays text."""

from jaxbss.evaluation.summary import Bold
from jaxbss.evaluation.summary import markdown as table

__all__ = ["Bold", "table"]
