"""The stages of `find_talkers`, which can each be called alone."""

from jaxbss.talkers.roster import Roster
from jaxbss.talkers.stages import clean, count, screen, separate
from jaxbss.talkers.timing import timeline

__all__ = ["Roster", "clean", "count", "screen", "separate", "timeline"]
