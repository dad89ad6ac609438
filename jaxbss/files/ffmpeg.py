"""Decoding through FFmpeg, every audio track in one pass."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import av
import numpy as np

from jaxbss.files.combining import Placed, at_one_rate, end_to_end, first_rows
from jaxbss.files.errors import RECOVER, Fault
from jaxbss.files.samples import MAX_FILE_CHANNELS, Decoded, Spool
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import Source

# FFmpeg gets one open file and no protocol, so a playlist can open nothing that it names.
OPTIONS = {"protocol_whitelist": "none"}
# Timestamps jitter by less than the first. A jump past the second is a new clock, not a pause.
MIN_GAP_SECONDS, MAX_GAP_SECONDS = 0.1, 600
MAX_TRACKS = 64
MAX_RUNS = 100
# Formats that state their length to the sample. For others FFmpeg may only estimate it.
EXACT_LENGTHS = ("flac", "wv", "tta", "ape", "tak")
# Formats that may end in a long index. In others, bytes that gave no audio are suspect.
INDEXED = ("mov,mp4,m4a,3gp,3g2,mj2", "matroska,webm", "avi", "caf", "ogg", "mxf")
MAX_TRAILER = 2**15


class Track:
    """One audio stream on its way to a spool. Silence fills in where packets are missing."""

    def __init__(self, stream: Any, spool: Spool) -> None:
        self.stream, self.spool = stream, spool
        self.begins: float | None = None
        self.n_damaged, self.missing_seconds = 0, 0.0
        self._expected: float | None = None
        self._form: tuple[str, str, int] | None = None
        self._n_forms, self._follows_damage = 0, False

    def feed(self, packet: Any) -> None:
        try:
            frames = self.stream.codec_context.decode(packet)
        except av.FFmpegError:
            self.n_damaged += packet is not None
            self._follows_damage = True
            return
        self.n_damaged += packet is not None and packet.is_corrupt
        for frame in frames:
            self._append(frame)

    def _append(self, frame: Any) -> None:
        rate, n_channels = frame.sample_rate, frame.layout.nb_channels
        if (form := (frame.format.name, frame.layout.name, rate)) != self._form:
            self._form, self._n_forms = form, self._n_forms + 1
            if self._n_forms > MAX_RUNS:
                raise Fault(f"its rate or channels change over {MAX_RUNS} times. {RECOVER}")
            self._interleaver: Any = av.AudioResampler("flt")
        if frame.pts is not None:
            self._keep_time(float(frame.pts * self.stream.time_base), n_channels, rate)
        if self._expected is not None:
            self._expected += frame.samples / rate
        for floats in self._interleaver.resample(frame):
            values = np.frombuffer(floats.planes[0], np.float32, floats.samples * n_channels)
            self.spool.append(values.reshape(-1, n_channels), rate)

    def _keep_time(self, time: float, n_channels: int, rate: int) -> None:
        gap = 0 if self._expected is None else time - self._expected
        if gap > (0 if self._follows_damage else MIN_GAP_SECONDS) and gap < MAX_GAP_SECONDS:
            self.spool.skip(round(gap * rate), n_channels, rate)
            self.missing_seconds += gap
        self.begins = time if self.begins is None else self.begins
        self._expected, self._follows_damage = time, False


def decode(path: Path, spool_of: Callable[[int], Spool]) -> Decoded:
    """The tracks of a file side by side. `spool_of` gives the spool for a track's number."""
    # By descriptor, so that the content decides the format. Python code in a file's methods
    # would swallow a Ctrl-C, since FFmpeg calls them.
    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb", 0) as file:
        try:
            container = av.open(file, "r", container_options=OPTIONS, metadata_errors="replace")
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
    tracks = [Track(s, spool_of(n)) for n, s in enumerate(streams) if s.codec_context is not None]
    notes = _feed(container, tracks, n_bytes)
    heard = {track: runs for track in tracks if (runs := track.spool.take())}
    if not heard:
        raise Fault(
            "its audio cannot be decoded: it is empty, cut short, encrypted or in an unknown "
            "codec. Copy it again, or export it as WAV."
        )
    if unread := len(streams) - len(heard):
        message = f"{unread} of its {len(streams)} audio tracks are empty or cannot be decoded"
        notes.append(Note("unread", f"{message}, and were left out."))
    sources = []
    for track, runs in heard.items():
        source, changes = end_to_end(runs)
        sources.append(source)
        notes += changes + _losses(track, source, container.format.name)
    source, differences = _side_by_side(sources, [track.begins or 0 for track in heard])
    codecs = [track.stream.codec_context.codec for track in heard]
    time = {key.lower(): value for key, value in container.metadata.items()}.get("time_reference")
    return Decoded(
        source,
        lossy=any(codec.lossy and codec.name != "wavpack" for codec in codecs),
        time_reference=int(time) if time and time.isdecimal() and len(time) < 19 else None,
        notes=(*notes, *differences),
    )


def _feed(container: Any, tracks: list[Track], n_bytes: int) -> list[Note]:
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


def _losses(track: Track, source: Source, format: str) -> list[Note]:
    stream, notes = track.stream, []
    if format in EXACT_LENGTHS and stream.duration:
        promised = round(stream.duration * stream.time_base * source.sample_rate)
        if promised > source.n_samples:
            raise Fault.cut_short(promised, source.n_samples, "samples")
    if track.n_damaged:
        message = f"{track.n_damaged:,} of its packets are damaged or cut short"
        notes.append(Note("damaged", f"{message}, so their sound is missing or wrong."))
    if track.missing_seconds > MIN_GAP_SECONDS:
        message = f"{track.missing_seconds:.1f} s are missing amid its audio; silence fills in."
        notes.append(Note("gap", message))
    return notes


def _side_by_side(sources: list[Source], begins: list[float]) -> tuple[Source, list[Note]]:
    """Tracks as channels, each from the time at which it begins."""
    sources, notes = at_one_rate(sources, "tracks")
    delays, rate = [begin - min(begins) for begin in begins], sources[0].sample_rate
    if max(delays) > MAX_GAP_SECONDS or sum(s.n_channels for s in sources) > MAX_FILE_CHANNELS:
        raise Fault("its tracks are not of one recording. Export those that you need as WAV.")
    placed = Placed(sources, first_rows(sources), [round(delay * rate) for delay in delays])
    if (padding := (placed.n_samples - min(s.n_samples for s in sources)) / rate) > MIN_GAP_SECONDS:
        message = f"its tracks differ in span by {padding:.1f} s; silence fills in."
        notes.append(Note("padded", message))
    if 1 < len(sources) < placed.n_channels:
        firsts = ", ".join(map(str, first_rows(sources)))
        message = (
            f"its {len(sources)} audio tracks were read as {placed.n_channels} channels, from "
            f"channels {firsts} on. If they are versions of one sound, pick one with --channels."
        )
        notes.append(Note("tracks", message))
    return placed, notes
