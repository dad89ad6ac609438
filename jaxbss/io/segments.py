"""Names that have moved."""

from jaxbss.io.transcripts import Line
from jaxbss.io.turns import Diarization, Segment, Turn, diarization_of, turns_in

__all__ = ["Diarization", "Line", "Segment", "Turn", "diarization_of", "turns_in"]
