"""The formats that are read and written. This module imports nothing heavy."""

from os import PathLike
from typing import NamedTuple

# The errors for a file that cannot be used.

RECOVER = "Copy it again, or keep what it holds with: ffmpeg -i INPUT -vn -c:a pcm_f32le OUTPUT.wav"


class FileError(ValueError):
    """A file or folder cannot be used. The message names it, the cause and the cure."""

    def __init__(self, path: str | PathLike[str], problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)

    @classmethod
    def unreadable(cls, path: str | PathLike[str], error: OSError) -> "FileError":
        return cls(path, f"cannot be read ({error.strerror}). Check its name and permissions.")


class Fault(Exception):
    """The cause and cure for a `FileError`, from code that does not know the file's name."""

    @classmethod
    def cut_short(cls, promised: int, held: int, unit: str = "bytes") -> "Fault":
        return cls(
            f"the file is cut short: its header promises {promised:,} {unit}, "
            f"and it holds {held:,}. {RECOVER}"
        )


def require_binary(start: bytes) -> None:
    """Before version 7.4, PowerShell takes what passes through `>` or `|` for text."""
    if start.startswith((b"\xff\xfeR\0", b"\xef\xbb\xbfR")):
        raise Fault(
            "it is a WAV file that was rewritten as text, as older PowerShell does in > and |, "
            "and its sound is lost. Make it again with jaxbss live -o FILE, or in cmd.exe."
        )


_AUDIO = (
    "wav wave bwf rf64 bw64 w64 amb flac aif aiff aifc caf au snd sph voc wv ape tta tak "
    "ogg oga opus spx mp2 mp3 mpc aac m4a m4b m4r 3ga amr awb wma ac3 eac3 ec3 dts mka weba"
)
_VIDEO = "mp4 m4v mov 3gp 3g2 mkv webm ogv avi wmv asf flv mpg mpeg vob ts mts m2ts mxf dv"
# What to pick up in a folder. The content of a file decides how it is read.
READABLE_SUFFIXES = frozenset(f".{suffix}" for suffix in f"{_AUDIO} {_VIDEO}".split())

# A FLAC frame states its rate in 16 bits, as hertz or as tens of hertz.
MAX_FLAC_RATE_FIELD = 2**16 - 1


class Format(NamedTuple):
    """How sources are stored."""

    suffix: str
    bits: int
    is_float: bool = False


FORMATS = {
    "wav": Format(".wav", 32, is_float=True),
    "wav16": Format(".wav", 16),
    "wav24": Format(".wav", 24),
    "flac": Format(".flac", 24),
}
RAW_FORMATS = {
    **{f"s{bits}le": Format(".raw", bits) for bits in (16, 24, 32)},
    "f32le": Format(".raw", 32, is_float=True),
}
STREAM_FORMATS = {name: form for name, form in FORMATS.items() if name != "flac"} | RAW_FORMATS


def require_writable(format: str, sample_rate: int) -> None:
    """Raise `ValueError` unless `format` can hold audio at `sample_rate`."""
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    field = sample_rate if sample_rate % 10 else sample_rate // 10
    if format == "flac" and field > MAX_FLAC_RATE_FIELD:
        raise ValueError(f"FLAC cannot hold a rate of {sample_rate} Hz. Use --format wav24.")
