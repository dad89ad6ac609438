"""Recording from a sound card into a backlog, with silence for whatever the card drops."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from jaxbss.cli.backlog import Backlog
from jaxbss.limits import MAX_SRO

SAMPLE_BYTES = 4
LIST = "`python -m sounddevice` lists the devices"
DROPPED = "falling behind: the sound card dropped some samples, and silence fills in"


class Card:
    """`warnings` grows while it records."""

    def __init__(self, n_channels: int, sample_rate: int) -> None:
        self.n_channels, self.sample_rate = n_channels, sample_rate
        self.backlog, self.warnings = Backlog(), list[str]()
        self._n_samples, self._origin = 0, float("inf")

    def take(self, samples: Any, count: int, times: Any, status: Any) -> None:
        """PortAudio's callback. It says that samples were dropped, and the clock says how many."""
        rate, width = self.sample_rate, SAMPLE_BYTES * self.n_channels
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


@contextmanager
def recording(name: str, rate: int | None, n_channels: int) -> Iterator[Card]:
    sounddevice = _load()
    device = None if name.lower() == "default" else int(name) if name.isdecimal() else name

    def refusal(cause: object) -> ValueError:
        return ValueError(
            f"cannot record {n_channels} channels from {name!r} ({cause}). Check its cable, "
            f"--channels and --rate; {LIST}."
        )

    try:
        rate = rate or round(sounddevice.query_devices(device, "input")["default_samplerate"])
        card = Card(n_channels, rate)
        stream = sounddevice.InputStream(
            device=device,
            channels=n_channels,
            samplerate=rate,
            dtype="float32",
            callback=card.take,
            finished_callback=lambda: card.backlog.end(refusal("it stopped")),
        )
    except (sounddevice.PortAudioError, ValueError) as error:
        raise refusal(error) from None
    try:
        with stream:
            yield card
    except sounddevice.PortAudioError as error:
        raise refusal(error) from None


def _load() -> Any:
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
