"""`jaxbss live`: its flags, and all that can be refused before any sound is taken."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxbss.cli.capture import from_card, from_file, from_stream
from jaxbss.cli.options import Sources, parse_channels, takes
from jaxbss.cli.terminal import worded
from jaxbss.io.formats import RAW_FORMATS, READABLE_SUFFIXES, STREAM_FORMATS, FileError
from jaxbss.notes import message_of

CARD_CHANNELS = 2
WAV_SUFFIXES = (".wav", ".wave", ".rf64")


def live(
    path: Annotated[
        str | None, Argument(metavar="[FILE | -]", help="What to read. Default: standard input.")
    ] = None,
    device: Annotated[
        str | None, takes("NAME", "Read a sound card: a name, a number or default.")
    ] = None,
    sources: Sources = None,
    latency: Annotated[float, takes("SECONDS", "From 0.008 to 1.")] = 0.032,
    method: Annotated[str | None, takes("NAME", "A demixing method, or online-auxiva.")] = None,
    raw: Annotated[str | None, takes("NAME", f"The input is raw {', '.join(RAW_FORMATS)}.")] = None,
    rate: Annotated[
        int | None, takes("HZ", "The sample rate of a raw stream or a sound card.")
    ] = None,
    channels: Annotated[
        str | None, takes("N|LIST", "How many channels there are; or which to use, as in 1-4.")
    ] = None,
    audio_format: Annotated[
        str | None, takes("NAME", "wav (floats), wav16, wav24, or as for --raw.", "--format")
    ] = None,
    output: Annotated[
        str | None, takes("FILE", "Where to write. Default: standard output.", "--output", "-o")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file of -o.")] = False,
) -> None:
    """Separate sound as it arrives, and write it to standard output or a file.

    The sources are the channels of a WAV stream, or of a raw one if the input is raw:

    \b
      ffmpeg -i INPUT -f wav - | jaxbss live -o sources.wav
      arecord -t raw -f S16_LE -r 16000 -c 2 | jaxbss live --raw s16le --rate 16000 --channels 2
    """
    count = int(channels) if channels and channels.strip().isdecimal() else None
    chosen = None if count is not None else parse_channels(channels)
    origin = None if path == "-" else path
    target = None if output is None or output == "-" else Path(output)
    is_named_wav = target is not None and target.suffix.lower() in WAV_SUFFIXES
    raw = raw and raw.lower()
    written = (audio_format or ("wav" if is_named_wav else raw) or "wav").lower()
    if raw not in (None, *RAW_FORMATS):
        raise ValueError(f"--raw must be one of {', '.join(RAW_FORMATS)}, not {raw!r}.")
    if written not in STREAM_FORMATS:
        raise ValueError(f"--format must be one of {', '.join(STREAM_FORMATS)}, not {written!r}.")
    if device is not None and (path or raw):
        raise ValueError("--device takes the place of a file and of --raw: give one of them.")
    if raw and (rate is None or count is None):
        raise ValueError("a raw stream has no header: give --rate, and a number as --channels.")
    if target:
        _require_writable(target, written, origin, overwrite)
    elif sys.stdout.isatty():
        raise ValueError("the sources need a place to go: add -o sources.wav, or a pipe.")

    with ExitStack() as stack:
        if device is not None:
            n_channels = max(chosen) + 1 if chosen else count or CARD_CHANNELS
            given = from_card(device, n_channels, rate, stack)
        elif origin is not None and not raw and not Path(origin).is_fifo():
            given = from_file(origin, stack)
        else:
            given = from_stream(origin, raw, count or 0, rate or 0, stack)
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

        from jaxbss.cli.relay import relay  # only now, when what arrives meanwhile is kept

        rows = list(chosen or range(given.n_channels))
        try:
            relay(given, rows, target, written, sources, latency, method)
        except ValueError as error:
            raise ValueError(worded(message_of(error))) from None


def _require_writable(path: Path, audio_format: str, origin: str | None, overwrite: bool) -> None:
    """A stream cannot be had again, so a failure must not wait until the file is opened."""
    suffix = path.suffix.lower()
    if suffix in READABLE_SUFFIXES and not (suffix in WAV_SUFFIXES and "wav" in audio_format):
        raise FileError(
            path,
            f"its name does not suit the format {audio_format}. Name a WAV file .wav and raw "
            "samples .raw; for another format, pipe the sources into ffmpeg.",
        )
    if os.path.isfile(path):
        with suppress(OSError):
            if os.path.samestat(os.stat(origin or sys.stdin.fileno()), path.stat()):
                raise FileError(path, "this is the input. Choose another name with -o.")
        if not overwrite:
            raise FileError(path, "exists. Replace it with --overwrite, or change -o.")
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise FileError(path, "is a folder, or lies in none. Give -o a file's name.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise FileError(path, "cannot be written. Choose another place with -o.")
