from jaxbss.signal.faults.scan import lines_of as lines_of  # shim
from jaxbss.signal.faults.scan import screen_channels as screen_channels  # shim
