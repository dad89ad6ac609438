from .extraction import Tracks as Tracks
from .roster import Roster as Roster
from .stages import clean as clean
from .stages import count as count
from .stages import extract as extract
from .stages import screen as screen
from .stages import separate as separate
from .timing import timeline as timeline
