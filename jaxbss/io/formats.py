"""The formats that are read and written, and the errors for a file that cannot be used.

This module imports nothing heavy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import NamedTuple

RECOVER = "Copy it again, or keep what it holds with: ffmpeg -i INPUT -vn -c:a pcm_f32le OUTPUT.wav"
_AUDIO = (
    "wav wave bwf rf64 bw64 w64 amb flac aif aiff aifc caf au snd sph voc wv ape tta tak "
    "ogg oga opus spx mp2 mp3 mpc aac m4a m4b m4r 3ga amr awb wma ac3 eac3 ec3 dts mka weba"
)
_VIDEO = "mp4 m4v mov 3gp 3g2 mkv webm ogv avi wmv asf flv mpg mpeg vob ts mts m2ts mxf dv"
# What to pick up in a folder. The content of a file decides how it is read.
READABLE_SUFFIXES = frozenset(f".{suffix}" for suffix in f"{_AUDIO} {_VIDEO}".split())

# A FLAC frame states its rate in 16 bits, as hertz or as tens of hertz.
MAX_FLAC_RATE_FIELD = 2**16 - 1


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


@contextmanager
def reading(path: str | PathLike[str]) -> Iterator[None]:
    """Raise a `FileError` that names the file, for a `Fault` or an `OSError` in this block."""
    try:
        yield
    except Fault as fault:
        raise FileError(path, str(fault)) from None
    except OSError as error:
        raise FileError.unreadable(path, error) from None


class Encoding(NamedTuple):
    """Interleaved samples that need no decoder. `kind` is NumPy's: "<i", ">f", "<u" and so on."""

    kind: str
    width: int
    n_channels: int
    sample_rate: int
    spare_bits: int = 0  # at the high end of each sample

    @property
    def frame_bytes(self) -> int:
        return self.width * self.n_channels


class Format(NamedTuple):
    """How sources are stored."""

    suffix: str
    bits: int
    is_float: bool = False

    def encoding(self, n_channels: int, sample_rate: int) -> Encoding:
        return Encoding("<f" if self.is_float else "<i", self.bits // 8, n_channels, sample_rate)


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
