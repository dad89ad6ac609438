"""`jaxbss live`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxbss.cli.channels import parse_channels
from jaxbss.cli.destination import Destination
from jaxbss.cli.terminal import worded
from jaxbss.io.formats import RAW_FORMATS, STREAM_FORMATS
from jaxbss.notes import message_of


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
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE", help="Where to write. Default: standard output."),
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
    destination = Destination(None if output in (None, "-") else Path(str(output)), overwrite)
    raw = raw and raw.lower()
    written = (audio_format or ("wav" if destination.is_named_wav else raw) or "wav").lower()
    if raw not in (None, *RAW_FORMATS):
        raise ValueError(f"--raw must be one of {', '.join(RAW_FORMATS)}, not {raw!r}.")
    if written not in STREAM_FORMATS:
        raise ValueError(f"--format must be one of {', '.join(STREAM_FORMATS)}, not {written!r}.")
    if device is not None and (path or raw):
        raise ValueError("--device takes the place of a file and of --raw: give one of them.")
    if raw and (rate is None or count is None):
        raise ValueError("a raw stream has no header: give --rate, and a number as --channels.")
    destination.check(written, path)

    from jaxbss.cli.listening import open_input

    with open_input(path, device, raw, rate, count, chosen) as given:
        from jaxbss.cli.relay import relay  # only now, when what arrives meanwhile is kept

        try:
            relay(given, destination, written, sources, latency, method)
        except ValueError as error:
            raise ValueError(worded(message_of(error))) from None
