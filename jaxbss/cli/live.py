"""`jaxbss live`."""

import sys
from typing import Annotated

from typer import Argument, Option

from jaxbss.cli.channels import parse_channels
from jaxbss.cli.failures import in_flags
from jaxbss.files.formats import RAW_FORMATS, STREAM_FORMATS


def live(
    path: Annotated[
        str | None, Argument(metavar="[FILE | -]", help="What to read. Default: standard input.")
    ] = None,
    device: Annotated[
        str | None, Option(metavar="NAME", help="Read a sound card: a name, a number or default.")
    ] = None,
    sources: Annotated[
        int | None, Option(metavar="N", help="How many sources. Default: one per channel.")
    ] = None,
    latency: Annotated[float, Option(metavar="SECONDS", help="From 0.008 to 1.")] = 0.032,
    method: Annotated[
        str | None, Option(metavar="NAME", help="A demixing method, or online-auxiva.")
    ] = None,
    raw: Annotated[
        str | None, Option(metavar="NAME", help=f"The input is raw {', '.join(RAW_FORMATS)}.")
    ] = None,
    rate: Annotated[
        int | None, Option(metavar="HZ", help="The sample rate of a raw stream or a sound card.")
    ] = None,
    channels: Annotated[
        str | None,
        Option(metavar="N|LIST", help="How many channels there are; or which to use, as in 1-4."),
    ] = None,
    audio_format: Annotated[
        str | None,
        Option("--format", metavar="NAME", help="wav (floats), wav16, wav24, or as for --raw."),
    ] = None,
) -> None:
    """Separate sound as it arrives, and write it to standard output.

    The sources are the channels of a WAV stream, or of a raw one if the input is raw:

    \b
      ffmpeg -i INPUT -f wav - | jaxbss live > sources.wav
      arecord -t raw -f S16_LE -r 16000 -c 2 | jaxbss live --raw s16le --rate 16000 --channels 2
    """
    count = int(channels) if channels and channels.strip().isdecimal() else None
    chosen = None if count is not None else parse_channels(channels)
    raw, written = raw and raw.lower(), (audio_format or raw or "wav").lower()
    if raw not in (None, *RAW_FORMATS):
        raise ValueError(f"--raw must be one of {', '.join(RAW_FORMATS)}, not {raw!r}.")
    if written not in STREAM_FORMATS:
        raise ValueError(f"--format must be one of {', '.join(STREAM_FORMATS)}, not {written!r}.")
    if device is not None and (path or raw):
        raise ValueError("--device takes the place of a file and of --raw: give one of them.")
    if raw and (rate is None or count is None):
        raise ValueError("a raw stream has no header: give --rate, and a number as --channels.")
    if sys.stdout.isatty():
        raise ValueError("the sources go to standard output: add `> sources.wav`, or a pipe.")

    from jaxbss.cli.listening import open_input
    from jaxbss.cli.relay import relay

    with open_input(path, device, raw, rate, count, chosen) as given:
        try:
            relay(given, written, sources, latency, method)
        except ValueError as error:
            raise ValueError(in_flags(str(error))) from None
