"""What `separate` refuses after the scan, where the library would only warn."""

from jaxbss.notes import Channels, Message
from jaxbss.signal.faults.scan import Scan


def require_separable(scan: Scan) -> None:
    """Raise `ValueError` for channels that hold one signal."""
    if scan.report.silent:
        return
    if len(working := scan.working) == 1:
        noise = " or hold only hiss, buzz or static" * bool(scan.report.noisy)
        cause = Message("all but channel ", Channels(working), f" are dead{noise}")
        need = "Separation needs two working microphones or more."
        raise ValueError(Message("the channels hold one signal: ", cause, f". {need}"))
    if scan.holds_one_signal:
        raise ValueError(
            "the channels hold one signal (mono saved as stereo). "
            "Separation needs a recording from two microphones or more."
        )
