"""The formats that are read and written. This module imports nothing heavy."""

from typing import NamedTuple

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
