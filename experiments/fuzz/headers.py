"""Opening audio files: our own parsing of their headers, and the hand-over to the decoders."""

import io
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import soundfile

from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FileError

SOUND = np.random.default_rng(0).uniform(-0.5, 0.5, (1500, 2)).astype(np.float32)
SOUNDFILE_FORMS = (
    *((format, "PCM_16") for format in ("WAV", "RF64", "W64", "AIFF", "CAF", "AU", "FLAC")),
    *(
        ("WAVEX", "PCM_24"),
        ("WAV", "FLOAT"),
        ("WAV", "PCM_32"),
        ("WAV", "IMA_ADPCM"),
        ("AIFF", "FLOAT"),
    ),
    *(("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", "MPEG_LAYER_III")),
)
FFMPEG_FORMS = (("mp4", "aac"), ("matroska", "flac"), ("mp3", "mp3"), ("wav", "mp3"))


def seeds() -> list[bytes]:
    files = [io.BytesIO() for _ in SOUNDFILE_FORMS]
    for file, (format, subtype) in zip(files, SOUNDFILE_FORMS, strict=True):
        soundfile.write(file, SOUND, 16_000, subtype, format=format)
    coded = [_encoded(*form) for form in FFMPEG_FORMS] + [_encoded("matroska", "mp2", lost=5)]
    return [file.getvalue() for file in files] + coded


def read(path: Path) -> None:
    with suppress(FileError), open_recording(path) as recording:
        for start in (0, recording.n_samples // 2, max(recording.n_samples - 99, 0)):
            expected = (recording.n_channels, min(recording.n_samples - start, 500))
            samples = recording.read(start, start + 500)
            assert (samples.shape, samples.dtype) == (expected, np.float32)


def _encoded(format: str, codec: str, lost: int = 0) -> bytes:
    """With `lost`, the tracks are longer and lack one in so many packets."""
    file = io.BytesIO()
    with av.open(file, "w", format) as container:
        n_tracks = 1 if codec == "mp3" else 2
        for stream in [container.add_stream(codec, 16_000) for _ in range(n_tracks)]:
            frame = av.AudioFrame.from_ndarray(
                np.tile(SOUND.reshape(1, -1), 1 + 2 * lost), "flt", "stereo"
            )
            frame.sample_rate, frame.pts = 16_000, 0
            packets = enumerate(stream.encode(frame) + stream.encode(None), stream.index + 1)
            container.mux([packet for number, packet in packets if not lost or number % lost])
    return file.getvalue()
