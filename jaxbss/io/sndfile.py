"""Reading through libsndfile, which seeks exactly in FLAC and gives Opus at its original rate."""

import os
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

from jaxbss.io.formats import RECOVER, FileError
from jaxbss.io.readers import Decoded, Spool, require_plausible
from jaxbss.signal.readers import VALUES_PER_READ

LOSSLESS = ("PCM", "FLOAT", "DOUBLE", "ALAC", "DWVW", "DPCM")


class SoundFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which resets a lossy decoder.
        return False


def open_sound(path: Path) -> SoundFile | None:
    """The open file, or None if it is one for FFmpeg."""
    try:
        # By name, since on Windows libsndfile cannot close a descriptor of ours.
        sound = SoundFile(str(path) if os.name == "nt" else os.fsencode(path))
    except (soundfile.LibsndfileError, TypeError):  # the latter for a name that ends in .raw
        return None
    # It guesses an MP3's length, plays VOC's block headers, and takes RAW from the name alone.
    if sound.format in ("RAW", "VOC") or sound.subtype.startswith("MPEG"):
        sound.close()
        return None
    return sound


class Flac:
    """A FLAC file as a reader."""

    def __init__(self, path: Path, sound: SoundFile) -> None:
        self._path, self._sound, self._position = path, sound, 0
        self.n_channels, self.sample_rate = sound.channels, sound.samplerate
        self.n_samples: int = sound.frames
        require_plausible(self.n_channels, self.sample_rate)
        # Only its last sample shows that it is whole.
        self.read(self.n_samples - 1, self.n_samples)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        n_samples = max(min(stop, self.n_samples) - start, 0)
        try:
            if n_samples and start != self._position:
                self._position = self._sound.seek(start)
            x = self._sound.read(n_samples, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError:
            x = np.empty((0, self.n_channels))
        if len(x) < n_samples:
            raise FileError(self._path, f"the file is cut short or damaged. {RECOVER}")
        self._position += n_samples
        return x.T


def decode(sound: SoundFile, spool: Spool) -> Decoded | None:
    """All the samples, or None if libsndfile cannot give as many as it promises."""
    step, n_samples = VALUES_PER_READ // sound.channels, 0
    try:
        while len(x := sound.read(step, dtype="float32", always_2d=True)):
            spool.append(x, sound.samplerate)
            n_samples += len(x)
    except soundfile.LibsndfileError:
        n_samples = -1
    decoded, lossy = spool.take(), not sound.subtype.startswith(LOSSLESS)
    return decoded._replace(lossy=lossy) if decoded and n_samples == sound.frames else None
