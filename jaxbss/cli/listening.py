"""Where `jaxbss live` gets its sound: a pipe, a file or a sound card."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.files.audio import open_recording
from jaxbss.files.content import Encoding
from jaxbss.files.errors import Fault, FileError
from jaxbss.files.formats import RAW_FORMATS
from jaxbss.files.streams import StreamReader

CARD_CHANNELS = 2

# Takes a number of samples, and gives fewer only at the end.
Read = Callable[[int], Float[np.ndarray, "channels samples"]]


class LiveInput(NamedTuple):
    n_channels: int
    sample_rate: int
    start: Callable[[], AbstractContextManager[Read]]  # a sound card records only within this
    warnings: list[str]  # it may grow with each read
    can_wait: bool = False
    chosen: Sequence[int] = ()


@contextmanager
def open_input(
    path: str | None,
    device: str | None,
    raw: str | None,
    rate: int | None,
    count: int | None,
    chosen: Sequence[int] | None,
) -> Iterator[LiveInput]:
    with ExitStack() as stack:
        if device is not None:
            given = _card(device, rate, max(chosen) + 1 if chosen else count or CARD_CHANNELS)
        elif path not in (None, "-") and not raw and not Path(str(path)).is_fifo():
            given = _file(Path(str(path)), stack)
        else:
            given = _stream(path, _encoding(raw, count or 0, rate or 0) if raw else None, stack)
        if count not in (None, given.n_channels) or rate not in (None, given.sample_rate):
            raise ValueError(
                f"the input's header states {given.n_channels} channels at {given.sample_rate} Hz: "
                "leave out --rate, and give --channels only as a list, such as 0,1."
            )
        if chosen and max(chosen) >= given.n_channels:
            raise ValueError(
                f"there is no channel {max(chosen)}: the input has channels 0 to "
                f"{given.n_channels - 1}. Correct --channels."
            )
        yield given._replace(chosen=chosen or range(given.n_channels))


def _encoding(raw: str, n_channels: int, rate: int) -> Encoding:
    form = RAW_FORMATS[raw]
    return Encoding("<f" if form.is_float else "<i", form.bits // 8, n_channels, rate)


def _file(path: Path, stack: ExitStack) -> LiveInput:
    recording, done = stack.enter_context(open_recording(path)), 0

    def read(n_samples: int) -> np.ndarray:
        nonlocal done
        return recording.read(done, done := min(done + n_samples, recording.n_samples))

    warnings = [note.message for note in recording.notes]
    shape = recording.n_channels, recording.sample_rate
    return LiveInput(*shape, lambda: nullcontext(read), warnings, can_wait=True)


def _stream(path: str | None, raw: Encoding | None, stack: ExitStack) -> LiveInput:
    name = "standard input" if path in (None, "-") else str(path)
    try:
        file = sys.stdin.buffer if path in (None, "-") else stack.enter_context(open(name, "rb"))  # noqa: SIM115
        if file.isatty():
            raise Fault("it is a terminal. Give a file, a pipe or --device.")
        reader = StreamReader(file, raw)
    except OSError as error:
        raise FileError.unreadable(name, error) from None
    except Fault as fault:
        raise FileError(name, str(fault)) from None
    shape = reader.n_channels, reader.sample_rate
    return LiveInput(*shape, lambda: nullcontext(reader.read), reader.warnings, file.seekable())


def _card(name: str, rate: int | None, n_channels: int) -> LiveInput:
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise ValueError(
            f'--device needs sounddevice and PortAudio ({error}): pip install ".[device]" in the '
            "jaxbss folder, and on Linux also the package libportaudio2."
        ) from None
    device = None if name.lower() == "default" else int(name) if name.isdecimal() else name
    warnings: list[str] = []

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except sounddevice.PortAudioError as error:
            raise ValueError(
                f"cannot record {n_channels} channels from {name!r} ({error}). Check its cable, "
                "--channels and --rate; `python -m sounddevice` lists the devices."
            ) from None

    with explained():
        rate = rate or round(sounddevice.query_devices(device, "input")["default_samplerate"])
        settings: dict[str, Any] = {"device": device, "channels": n_channels, "samplerate": rate}
        sounddevice.check_input_settings(**settings, dtype="float32")

    @contextmanager
    def start() -> Iterator[Read]:
        def read(n_samples: int) -> np.ndarray:
            samples, has_overflowed = stream.read(n_samples)
            if has_overflowed:
                warnings.append("falling behind: the sound card dropped some samples")
            return samples.T

        with explained(), sounddevice.InputStream(**settings, dtype="float32") as stream:
            yield read

    return LiveInput(n_channels, rate, start, warnings)
