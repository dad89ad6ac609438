"""Decoding through FFmpeg, with every audio track as channels and each packet at its time."""

import os
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import av
import numpy as np

from jaxbss.io.formats import RECOVER, Fault
from jaxbss.io.readers import (
    MAX_FILE_CHANNELS,
    Decoded,
    Placed,
    Spool,
    at_one_rate,
    first_rows,
    spaced,
)
from jaxbss.io.timestamps import LONGEST_GAP, START_PRECISION, PacketTimes, timing_of
from jaxbss.notes import Note
from jaxbss.signal.concealment import Concealed, Gaps
from jaxbss.signal.readers import AudioReader

# Formats that name other files, addresses or programs. Not all of them heed the list of protocols.
PLAYLISTS = frozenset(
    ("avisynth", "concat", "dash", "hls", "imf", "rtp", "rtsp", "sdp", "vapoursynth", "vobsub")
)
OPTIONS = {
    "protocol_whitelist": "none",
    "format_whitelist": ",".join(
        sorted(name for name in av.formats_available if PLAYLISTS.isdisjoint(name.split(",")))
    ),
}
PYAV = int(av.__version__.partition(".")[0])
# Before version 19, PyAV refuses a file for a tag that is not UTF-8. Since then it has no option.
LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if PYAV < 19 else {}
MAX_TRACKS = 64
MAX_RUNS = 100
# Formats that state their length to the sample. For others FFmpeg may only estimate it.
EXACT_LENGTHS = ("flac", "wv", "tta", "ape", "tak")
# Formats that may end in a long index. In others, bytes that gave no audio are suspect.
INDEXED = ("mov,mp4,m4a,3gp,3g2,mj2", "matroska,webm", "avi", "caf", "ogg", "mxf")
MAX_TRAILER = 2**15
WORTH_TELLING = 0.1  # seconds: codecs pad a track's ends by less


class AudioTrack:
    """One audio stream on its way to a spool, with the time of each of its packets."""

    def __init__(self, stream: Any, spool: Spool) -> None:
        self.stream, self.spool, self.n_damaged = stream, spool, 0
        self._stamps, self._durations = array("d"), array("d")
        self._form: tuple[str, str, int] | None = None
        self._n_forms, self._previous = 0, None

    def feed(self, packet: Any) -> None:
        previous, self._previous = self._previous, packet
        if _is_repeated(packet, previous):
            return
        try:
            frames = self.stream.codec_context.decode(packet)
        except av.FFmpegError:
            self.n_damaged += packet is not None
            return
        self.n_damaged += packet is not None and packet.is_corrupt
        for frame in frames:
            self._append(frame)

    @property
    def seconds(self) -> float:
        return sum(self._durations)

    def timed(self, sound: Decoded, format: str, longest: float) -> tuple[Decoded, PacketTimes]:
        """What its spool gave, with silence in the gaps. `longest` is in seconds, of any track."""
        stream, rate = self.stream, sound.reader.sample_rate
        tick, durations = float(stream.time_base), np.array(self._durations)
        times = timing_of(np.array(self._stamps) * tick, durations, tick, rate, longest)
        reader = spaced(sound.reader, times.places.tolist(), times.lengths.tolist())
        if format in EXACT_LENGTHS and stream.duration:
            promised = round(stream.duration * stream.time_base * rate)
            if promised > reader.n_samples:
                raise Fault.cut_short(promised, reader.n_samples, "samples")
        message = f"{self.n_damaged:,} of its packets are damaged or cut short"
        damage = [Note("damaged", f"{message}, so their sound is missing or wrong.")]
        notes = (*sound.notes, *damage * bool(self.n_damaged), *times.notes())
        codec = stream.codec_context.codec
        return Decoded(reader, codec.lossy and codec.name != "wavpack", notes=notes), times

    def _append(self, frame: Any) -> None:
        rate, n_channels = frame.sample_rate, frame.layout.nb_channels
        if (form := (frame.format.name, frame.layout.name, rate)) != self._form:
            self._form, self._n_forms = form, self._n_forms + 1
            if self._n_forms > MAX_RUNS:
                raise Fault(f"its rate or channels change over {MAX_RUNS} times. {RECOVER}")
            self._interleaver: Any = av.AudioResampler("flt")
        for floats in self._interleaver.resample(frame):
            values = np.frombuffer(floats.planes[0], np.float32, floats.samples * n_channels)
            self.spool.append(values.reshape(-1, n_channels), rate)
        if frame.samples:
            self._stamps.append(np.nan if frame.pts is None else frame.pts)
            self._durations.append(frame.samples / rate)


def _is_repeated(packet: Any, previous: Any) -> bool:
    """A network may deliver a packet twice."""
    if packet is None or previous is None or packet.pts is None:
        return False
    return packet.pts == previous.pts and bytes(packet) == bytes(previous)


def decode(path: Path, spool_of: Callable[[int], Spool]) -> Decoded:
    """The tracks of a file side by side. `spool_of` gives the spool for a track's number."""
    # By descriptor, so that the content decides the format. Python code in a file's methods
    # would swallow a Ctrl-C, since FFmpeg calls them.
    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb", 0) as file:
        try:
            container = av.open(file, "r", container_options=OPTIONS, **LENIENT)
        except (av.FFmpegError, OSError):
            raise Fault(
                "not a format that FFmpeg can read, or its header is damaged. A playlist is not "
                f"followed: give the files that it names. Otherwise: {RECOVER}"
            ) from None
        with container:
            try:
                return _decode(container, spool_of, path.stat().st_size)
            except av.FFmpegError as error:
                raise Fault(f"its audio cannot be decoded ({error.strerror}). {RECOVER}") from None


def _decode(container: Any, spool_of: Callable[[int], Spool], n_bytes: int) -> Decoded:
    streams = container.streams.audio
    if not 0 < len(streams) <= MAX_TRACKS:
        raise Fault(
            f"it has {len(streams) or 'no'} audio tracks. Give a file with 1 to {MAX_TRACKS}."
        )
    tracks = [AudioTrack(one, spool_of(n)) for n, one in enumerate(streams) if one.codec_context]
    notes = _feed(container, tracks, n_bytes)
    heard = {track: sound for track in tracks if (sound := track.spool.take())}
    if not heard:
        raise Fault(
            "its audio cannot be decoded: it is empty, cut short, encrypted or in an unknown "
            "codec. Copy it again, or export it as WAV."
        )
    if unread := len(streams) - len(heard):
        message = f"{unread} of its {len(streams)} audio tracks are empty or cannot be decoded"
        notes.append(Note("unread", f"{message}, and were left out."))
    longest = max(track.seconds for track in heard)
    timed = (track.timed(sound, container.format.name, longest) for track, sound in heard.items())
    sounds, times = zip(*timed, strict=True)
    reader, differences = _side_by_side(sounds, times, _picture_start(container))
    time = {key.lower(): value for key, value in container.metadata.items()}.get("time_reference")
    return Decoded(
        reader,
        lossy=any(sound.lossy for sound in sounds),
        time_reference=int(time) if time and time.isdecimal() and len(time) < 19 else None,
        notes=(*notes, *(note for sound in sounds for note in sound.notes), *differences),
    )


def _feed(container: Any, tracks: list[AudioTrack], n_bytes: int) -> list[Note]:
    by_index, notes = {track.stream.index: track for track in tracks}, []
    reached = 0
    try:
        for packet in container.demux([track.stream for track in tracks]) if tracks else ():
            if packet.size:
                by_index[packet.stream.index].feed(packet)
                reached = max(reached, n_bytes if packet.pos is None else packet.pos + packet.size)
    except IndexError:  # PyAV, at the end of a file in which a stream began late
        notes.append(Note("unread", "a stream that begins late in the file was left out."))
    except (av.FFmpegError, OSError) as error:
        message = f"the file is cut short or damaged ({error.strerror}), and the rest was left out."
        notes.append(Note("damaged", message))
    may_end_otherwise = len(container.streams) > len(tracks) or container.format.name in INDEXED
    if not notes and not may_end_otherwise and n_bytes - reached > MAX_TRAILER + n_bytes / 50:
        message = f"its last {n_bytes - reached:,} bytes gave no audio, and were left out."
        notes.append(Note("unread", message))
    for track in tracks:
        track.feed(None)
    return notes


def _side_by_side(
    tracks: Sequence[Decoded], times: Sequence[PacketTimes], picture: float | None
) -> tuple[AudioReader, list[Note]]:
    """Time counts from `picture`, the second at which a video starts, or from the first sound."""
    readers, notes = at_one_rate([track.reader for track in tracks], "tracks")
    rate, rows = readers[0].sample_rate, first_rows(readers)
    leader = min(times, key=lambda one: one.start / one.rate)
    delays = [one.seconds_after(leader) for one in times]
    if max(delays) > LONGEST_GAP or sum(r.n_channels for r in readers) > MAX_FILE_CHANNELS:
        raise Fault("its tracks are not of one recording. Export those that you need as WAV.")
    lead, about_lead = _lead(0.0 if picture is None else leader.start / leader.rate - picture)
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
    if len(tracks) > 1 and any(len(one.places) for one in times):
        gaps = []
        for track, own, row, start in zip(tracks, times, rows, starts, strict=True):
            ends = own.places + np.cumsum(own.lengths)
            # A lossy codec also spoils the packet after a gap.
            spans = np.stack([ends - own.lengths, ends + track.lossy * own.packet], 1)
            channels = range(row, row + track.reader.n_channels)
            gaps.append(Gaps(channels, start + spans * rate // own.rate))
        placed = Concealed(placed, gaps)
    return placed, about_lead + notes


def _lead(late: float) -> tuple[float, list[Note]]:
    """The seconds of silence to put before sound that starts so much later than the picture."""
    if is_filled := START_PRECISION < late < LONGEST_GAP:
        outcome = "silence fills in, so that all times are the picture's"
    else:
        outcome = "times count from the start of the sound"
    message = f"its sound starts {abs(late):.2f} s {'after' if late > 0 else 'before'} the picture"
    note = Note("picture", f"{message}; {outcome}.")
    return late * is_filled, [note] * (abs(late) > WORTH_TELLING)


def _picture_start(container: Any) -> float | None:
    """In seconds on the file's clock. A cover is no picture."""
    starts = [
        float(stream.start_time * stream.time_base)
        for stream in container.streams.video
        if stream.start_time is not None
        and not stream.disposition & av.stream.Disposition.attached_pic
    ]
    return min(starts, default=None)
