"""Ctrl-C and `kill` end the command at once, and leave nothing behind.

A thread of its own tidies up and exits. `KeyboardInterrupt` would not do: it waits for the end of
a compilation, is lost in JAX's garbage collector callback, and crashes an import of jaxlib.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
MAX_DESCRIPTORS = 1024
RESTORE_TERMINAL = "\r\x1b[K\x1b[?25h"  # clear the line and show the cursor
FAREWELL = "Interrupted. Run the same command to go on."

_cleanups: list[Callable[[], str | None]] = []


@contextmanager
def on_interrupt(cleanup: Callable[[], str | None]) -> Iterator[None]:
    """Have `cleanup` called if a signal comes within this block. It may give the last line."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def let_go_of(folder: Path) -> None:
    """Close what this process has open in `folder`, or Windows will neither move nor delete it.

    The descriptors stay taken, so that a thread that writes on cannot hit another file.
    """
    with suppress(OSError), open(os.devnull, "r+b") as nothing:
        files = [path.stat() for path in folder.iterdir()]
        for descriptor in range(3, MAX_DESCRIPTORS):
            with suppress(OSError):
                opened = os.fstat(descriptor)
                if any(os.path.samestat(opened, file) for file in files):
                    os.dup2(nothing.fileno(), descriptor)


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno())
    for number in (getattr(signal, name) for name in SIGNALS if hasattr(signal, name)):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda *_: None)
    watcher = threading.Thread(target=_watch, args=[receiver])
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)
        sender.close()
        watcher.join()
        receiver.close()


def _watch(receiver: socket.socket) -> None:
    received = receiver.recv(1)
    if not received:
        return
    try:
        cleanups, terminal = list(_cleanups), os.dup(sys.stderr.fileno())
        # The work goes on for a moment, and would complain of its vanished files.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if multiprocessing := sys.modules.get("multiprocessing"):
            for worker in multiprocessing.active_children():
                worker.kill()
                worker.join(timeout=1)  # until it is gone, its files are open
        farewell = FAREWELL
        for cleanup in cleanups:
            with suppress(OSError):
                farewell = cleanup() or farewell
        os.write(terminal, f"{RESTORE_TERMINAL * os.isatty(terminal)}{farewell}\n".encode())
    finally:
        os._exit(128 + received[0])
