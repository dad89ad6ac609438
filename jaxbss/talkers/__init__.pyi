from .extraction import Tracks as Tracks
from .extraction import extract as extract
from .postfilter import clean as clean
from .presence import timeline as timeline
from .recording import screen as screen
from .roster import Roster as Roster
from .roster import count as count
from .separating import separate as separate
