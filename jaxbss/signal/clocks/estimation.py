from jaxbss.signal.clocks.joining import NoMatch as NoMatch  # shim
from jaxbss.signal.clocks.joining import PartialMatch as PartialMatch  # shim
