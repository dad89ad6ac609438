"""The tracks of one file as channels, each sample at the time that its packet was stamped."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbss.io.combining import Placed, at_one_rate, first_rows
from jaxbss.io.formats import Fault
from jaxbss.io.samples import MAX_FILE_CHANNELS
from jaxbss.io.timestamps import LONGEST_GAP, Timing
from jaxbss.notes import Note
from jaxbss.signal.concealment import Concealed, Gaps
from jaxbss.signal.readers import AudioReader

WORTH_TELLING = 0.1  # seconds: codecs pad a track's ends by less
START_PRECISION = 0.002  # seconds: containers state when a track starts in 1/1000 or 1/600 s


class TimedTrack(NamedTuple):
    reader: AudioReader  # with silence in its gaps
    timing: Timing
    lossy: bool

    @property
    def start(self) -> float:
        """In seconds on the file's clock."""
        return self.timing.start / self.reader.sample_rate

    @property
    def notes(self) -> list[Note]:
        message = (
            f"its timestamps jump by over {LONGEST_GAP // 60} minutes. That was taken for a new "
            "clock and closed up, so later times are not the file's own."
        )
        jumps = [Note("clock-jump", message)] * bool(self.timing.n_jumps)
        if not (count := len(self.timing.places)):
            return jumps
        rate = self.reader.sample_rate
        message = (
            f"{self.timing.lengths.sum() / rate:.2f} s are missing amid its audio, in {count:,} "
            f"gap{'s' * (count > 1)} from {self.timing.places[0] / rate:.2f} s on. "
            "They are filled in, so the rest keeps its time."
        )
        return [Note("gap", message), *jumps]

    def seconds_after(self, other: "TimedTrack") -> float:
        if (rate := self.reader.sample_rate) != other.reader.sample_rate:
            return self.start - other.start
        return max(self.timing.after(other.timing, START_PRECISION * rate), 0) / rate

    def gaps(self, row: int, first_sample: int, rate: int) -> Gaps:
        """Where they lie among the other tracks. A lossy codec also spoils the next packet."""
        lengths = self.timing.lengths
        ends = self.timing.places + np.cumsum(lengths)
        spans = np.stack([ends - lengths, ends + self.lossy * self.timing.packet], 1)
        spans = first_sample + spans * rate // self.reader.sample_rate
        return Gaps(range(row, row + self.reader.n_channels), spans)


def side_by_side(
    tracks: Sequence[TimedTrack], picture: float | None
) -> tuple[AudioReader, list[Note]]:
    """Time counts from `picture`, the second at which a video starts, or from the first sound."""
    readers, notes = at_one_rate([track.reader for track in tracks], "tracks")
    rate, rows = readers[0].sample_rate, first_rows(readers)
    leader = min(tracks, key=lambda track: track.start)
    delays = [track.seconds_after(leader) for track in tracks]
    if max(delays) > LONGEST_GAP or sum(r.n_channels for r in readers) > MAX_FILE_CHANNELS:
        raise Fault("its tracks are not of one recording. Export those that you need as WAV.")
    lead, about_lead = _lead(0.0 if picture is None else leader.start - picture)
    starts = [round(lead * rate) + round(delay * rate) for delay in delays]
    placed: AudioReader = Placed(readers, rows, starts)
    padding = (placed.n_samples - min(r.n_samples for r in readers)) / rate - lead
    if padding > WORTH_TELLING:
        message = f"its tracks differ in span by {padding:.1f} s; silence fills in."
        notes.append(Note("padded", message))
    if 1 < len(readers) < placed.n_channels:
        message = (
            f"its {len(readers)} audio tracks were read as {placed.n_channels} channels, from "
            f"channels {', '.join(map(str, rows))} on. If they are versions of one sound, pick "
            "one with --channels."
        )
        notes.append(Note("tracks", message))
    if len(tracks) > 1 and any(len(track.timing.places) for track in tracks):
        places = zip(tracks, rows, starts, strict=True)
        placed = Concealed(placed, [track.gaps(row, start, rate) for track, row, start in places])
    return placed, about_lead + notes


def _lead(late: float) -> tuple[float, list[Note]]:
    """The seconds of silence to put before sound that starts so much later than the picture."""
    if is_filled := START_PRECISION < late < LONGEST_GAP:
        outcome = "silence fills in, so that all times are the picture's"
    else:
        outcome = "times count from the start of the sound"
    message = f"its sound starts {abs(late):.2f} s {'after' if late > 0 else 'before'} the picture"
    return late * is_filled, [Note("picture", f"{message}; {outcome}.")] * (
        abs(late) > WORTH_TELLING
    )
