"""Where `jaxbss live` gets its sound: a pipe, a file or a sound card.

A recorder drops what nobody reads, and the separator takes some seconds to start. So a pipe or a
card is read into a backlog from the first moment, before anything slow is imported.
"""

import os
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from time import monotonic
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from jaxbss.io.formats import RAW_FORMATS, Fault, FileError
from jaxbss.limits import MAX_SRO

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Float

MOST_BYTES = 2**27  # 87 s of 8 channels of floats at 48 kHz
PIPE_BYTES = 2**20  # the most that Linux allows by default
DROPPED = "falling behind: the sound card dropped some samples, and silence fills in"


class Backlog:
    """A queue of bytes between two threads."""

    def __init__(self) -> None:
        self._pieces: deque[bytes | int] = deque()  # a number stands for so many zeros
        self._changed = threading.Condition()
        self._has_ended, self.n_bytes = False, 0
        self.error: Exception | None = None  # to be raised once all that came before it is used

    @property
    def is_full(self) -> bool:
        return self.n_bytes >= MOST_BYTES

    def put(self, piece: bytes | int) -> None:
        with self._changed:
            if isinstance(piece, int) and self._pieces and isinstance(self._pieces[-1], int):
                self._pieces[-1] += piece
            else:
                self._pieces.append(piece)
            self.n_bytes += 0 if isinstance(piece, int) else len(piece)
            self._changed.notify_all()

    def end(self, error: Exception | None = None) -> None:
        with self._changed:
            self._has_ended, self.error = True, error
            self._changed.notify_all()

    def wait_for_room(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.is_full)

    def read(self, n_bytes: int) -> bytes:
        """Waits for them all, so fewer mean the end."""
        data = bytearray()
        with self._changed:
            while len(data) < n_bytes:
                self._changed.wait_for(lambda: self._pieces or self._has_ended)
                if not self._pieces:
                    break
                data += self._take(n_bytes - len(data))
                self._changed.notify_all()
        return bytes(data)

    def _take(self, most: int) -> bytes:
        piece = self._pieces.popleft()
        if isinstance(piece, int):
            self._pieces.extendleft([piece - most] * (piece > most))
            return bytes(min(piece, most))
        self._pieces.extendleft([piece[most:]] * (len(piece) > most))
        self.n_bytes -= min(len(piece), most)
        return piece[:most]


def widen_pipe(descriptor: int) -> None:
    """Let it hold what comes while we start, or while a library loads and all our threads wait."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)


def drain(descriptor: int) -> Backlog:
    """Read a pipe in a thread. A writer that is far ahead, such as a decoder, is made to wait."""
    widen_pipe(descriptor)
    backlog, own = Backlog(), os.dup(descriptor)

    def copy() -> None:
        try:
            while data := os.read(own, PIPE_BYTES // 16):
                backlog.put(data)
                backlog.wait_for_room()
            backlog.end()
        except OSError as error:
            backlog.end(ValueError(f"the stream broke off ({error.strerror})."))
        finally:
            os.close(own)

    threading.Thread(target=copy, daemon=True).start()
    return backlog


class Card:
    """Fills a backlog, with silence for whatever the card drops. `warnings` grows meanwhile."""

    def __init__(self, sample_rate: int) -> None:
        self.backlog, self.warnings = Backlog(), list[str]()
        self._rate, self._n_samples, self._origin = sample_rate, 0, float("inf")

    def take(self, samples: Any, count: int, times: Any, status: Any) -> None:
        """PortAudio's callback. It says that samples were dropped, and the clock says how many."""
        rate, width = self._rate, samples.itemsize * samples.shape[1]
        now = times.inputBufferAdcTime or monotonic() - count / rate  # some systems give 0
        origin = now - self._n_samples / rate
        if status.input_overflow and origin > self._origin:
            missing = round((origin - self._origin) * rate)
            self.backlog.put(missing * width)
            self._n_samples += missing
        else:
            self._origin = min(self._origin + MAX_SRO * count / rate, origin)
        is_full = self.backlog.is_full
        if (status.input_overflow or is_full) and DROPPED not in self.warnings:
            self.warnings.append(DROPPED)
        self.backlog.put(count * width if is_full else samples.tobytes())
        self._n_samples += count


class LiveInput(NamedTuple):
    n_channels: int
    sample_rate: int
    read: Callable[[int], "Float[np.ndarray, 'channels samples']"]  # fewer only at the end
    warnings: list[str]  # it may grow with each read
    backlog: Backlog | None = None  # None for a file, which can wait
    sample_bytes: int = 0  # of those in the backlog
    lossy: bool = False


def from_file(path: str, stack: ExitStack) -> LiveInput:
    from jaxbss.io.audio import open_recording

    file, done = stack.enter_context(open_recording(path)), 0

    def read(n_samples: int) -> "np.ndarray":
        nonlocal done
        return file.read(done, done := min(done + n_samples, file.n_samples))

    warnings = [note.message for note in file.notes]
    return LiveInput(file.n_channels, file.sample_rate, read, warnings, lossy=file.lossy)


def from_stream(
    path: str | None, raw: str | None, n_channels: int, rate: int, stack: ExitStack
) -> LiveInput:
    """Standard input if there is no `path`. The two numbers describe a `raw` stream."""
    name = path or "standard input"
    try:
        file = stack.enter_context(open(path, "rb")) if path else sys.stdin.buffer  # noqa: SIM115
        if file.isatty():
            raise Fault("it is a terminal. Give a file, a pipe or --device.")
        # On Windows a pipe claims to be seekable, so that cannot tell.
        is_file = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        return _parsed(file if is_file else drain(file.fileno()), raw, n_channels, rate)
    except OSError as error:
        raise FileError.unreadable(name, error) from None
    except Fault as fault:
        raise FileError(name, str(fault)) from None


def from_card(name: str, n_channels: int, rate: int | None, stack: ExitStack) -> LiveInput:
    sounddevice = _sounddevice()
    device = None if name.lower() == "default" else int(name) if name.isdecimal() else name

    def refusal(cause: object) -> ValueError:
        return ValueError(
            f"cannot record {n_channels} channels from {name!r} ({cause}). Check its cable, "
            "--channels and --rate; `python -m sounddevice` lists the devices."
        )

    try:
        rate = rate or round(sounddevice.query_devices(device, "input")["default_samplerate"])
        card = Card(rate)
        stream = sounddevice.InputStream(
            device=device,
            channels=n_channels,
            samplerate=rate,
            dtype="float32",
            callback=card.take,
            finished_callback=lambda: card.backlog.end(refusal("it stopped")),
        )
        stack.enter_context(stream)
    except (sounddevice.PortAudioError, ValueError) as error:
        raise refusal(error) from None
    return _parsed(card.backlog, "f32le", n_channels, rate)._replace(warnings=card.warnings)


def _parsed(stream: BinaryIO | Backlog, raw: str | None, n_channels: int, rate: int) -> LiveInput:
    from jaxbss.io.formats import Encoding
    from jaxbss.io.streams import StreamReader

    encoding, backlog = None, stream if isinstance(stream, Backlog) else None
    if form := RAW_FORMATS.get(raw or ""):
        encoding = Encoding("<f" if form.is_float else "<i", form.bits // 8, n_channels, rate)
    reader = StreamReader(stream, encoding)
    shape = reader.n_channels, reader.sample_rate
    return LiveInput(*shape, reader.read, reader.warnings, backlog, reader.sample_bytes)


def _sounddevice() -> Any:
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise ValueError(
            f'--device needs sounddevice and PortAudio ({error}): pip install ".[device]" in the '
            "jaxbss folder, and on Linux also the package libportaudio2."
        ) from None
    except Exception as error:  # its PortAudioError, whose class is lost with the import
        raise ValueError(
            f"PortAudio cannot start ({error}). Check that the system's sound server runs, or "
            "pipe a recorder such as sox or arecord into jaxbss live."
        ) from None
    return sounddevice
