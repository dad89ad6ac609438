"""Sound that has arrived and waits for the separator, which takes some seconds to start.

A recorder drops what nobody reads, so it is read from the first moment. This module therefore
imports nothing slow.
"""

import os
import sys
import threading
from collections import deque
from contextlib import suppress

MOST_BYTES = 2**27  # 87 s of 8 channels of floats at 48 kHz
PIPE_BYTES = 2**20  # the most that Linux allows by default


class Backlog:
    """A queue of bytes between two threads."""

    def __init__(self) -> None:
        self._pieces: deque[bytes | int] = deque()  # a number stands for so many zeros
        self._changed = threading.Condition()
        self._has_ended = False
        self._error: Exception | None = None
        self.n_bytes = 0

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
        """The error waits for `raise_if_broken`, so that all that came before it is used."""
        with self._changed:
            self._has_ended, self._error = True, error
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

    def raise_if_broken(self) -> None:
        if self._error is not None:
            raise self._error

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
