"""Whether a stream's channels are microphones that can be told apart. NumPy only."""

import numpy as np
from jaxtyping import Float

from jaxbss.notes import Message, Note
from jaxbss.signal.faults.channels import (
    ChannelReport,
    RunningCovariance,
    channel_notes,
    differ_only_by_coding,
    inspect_covariance,
)
from jaxbss.signal.readers import InMemory

COPIED_SECONDS = 3  # of sound: enough to tell a codec's noise from a second microphone
DEAD_SECONDS = 30  # one side of a call may well be silent for less


class ChannelDiagnostics:
    """It looks at the start of a stream, and says each thing once."""

    def __init__(self, sample_rate: int, lossy: bool) -> None:
        self._rate, self._lossy = sample_rate, lossy
        self._sound: list[Float[np.ndarray, "channels samples"]] | None = []
        self._covariance, self._n_sounding = RunningCovariance(), 0

    def notes_after(
        self, block: Float[np.ndarray, "channels samples"], is_last: bool
    ) -> list[Note]:
        notes, limit = list[Note](), DEAD_SECONDS * self._rate
        block = np.nan_to_num(block, posinf=0, neginf=0)
        if self._sound is not None:
            if np.diff(block).any():
                self._sound.append(block)
                self._n_sounding += block.shape[1]
            if self._sound and (is_last or self._n_sounding > COPIED_SECONDS * self._rate):
                notes += self._of_copies(np.hstack(self._sound))
                self._sound = None
        if self._covariance.count < limit:
            count = self._covariance.add(block).count
            if count and (is_last or count >= limit):
                report = inspect_covariance(self._covariance.matrix)
                notes += channel_notes(report._replace(one_signal=False))
        return [n if is_last else n._replace(message=Message("so far, ", n.message)) for n in notes]

    def _of_copies(self, x: Float[np.ndarray, "channels samples"]) -> tuple[Note, ...]:
        covariance = RunningCovariance().add(x).matrix
        if inspect_covariance(covariance).dead:
            return ()
        is_one = differ_only_by_coding(InMemory(x, self._rate), covariance, lossy=self._lossy)
        return channel_notes(ChannelReport(False, (), is_one))
