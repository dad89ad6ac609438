"""What `jaxbss talkers` does with one recording."""

import ctypes
import hashlib
import platform
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxbss.cli.jobs.hints import VoiceFile, digest_of
from jaxbss.cli.jobs.results import MIXTURE, RTTM
from jaxbss.cli.jobs.task import Shape, Summary, Work
from jaxbss.files.audio import open_recording
from jaxbss.files.rttm import write_rttm
from jaxbss.planning.limits import MAX_VOICES
from jaxbss.planning.names import file_stems
from jaxbss.planning.notes import Channels, Message, Note
from jaxbss.planning.segments import Diarization, Turn, diarization_of
from jaxbss.planning.talkers import TalkerOptions
from jaxbss.planning.voices import Voice

BACKGROUND = "background"
COUNTING = 0.35  # its share of the time
M_ARENA_MAX = -8  # from glibc's malloc.h


class FindTalkers(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.find_talkers`
    weights: tuple[Path, str] | None  # their file, and its SHA-256
    voices: Sequence[VoiceFile]
    turns: Sequence[Turn] | None

    @property
    def request(self) -> dict[str, Any]:
        """A manifest holds no lists of options. So a range is as it is typed, and data a digest."""
        options = {
            name: "{}-{}".format(*value) if isinstance(value, tuple) else value
            for name, value in self.options.items()
        }
        if self.weights:
            options["weights"] = self.weights[1]
        if self.voices:
            options["voices"] = _joined(file.digest for file in self.voices)
        if self.turns is not None:
            options["segments"] = _joined(digest_of(turn[:3]) for turn in self.turns)
        return {"command": "talkers", "options": options}

    @property
    def takes_mono(self) -> bool:
        return True

    def names(self, suffix: str) -> list[str]:
        people = dict.fromkeys(
            one.name for given in (self.turns or (), self.voices) for one in given
        )
        return [*(stem + suffix for stem in ("talker_1", *_stems(list(people)))), RTTM]

    def survey(self, shape: Shape) -> list[str]:
        TalkerOptions(**self.options).check(*shape)
        self._given(shape.n_samples / shape.sample_rate)
        return []

    def scan_length(self, shape: Shape) -> None:
        return None

    def run(self, work: Work) -> Summary:
        _share_one_heap()
        from jaxbss.source.network.weights import on_device
        from jaxbss.talkers.extraction import extract_blocks
        from jaxbss.talkers.given import roster_for
        from jaxbss.talkers.naming import named
        from jaxbss.talkers.recording import screened
        from jaxbss.talkers.timing import who_speaks_when

        outputs, progress = work.outputs, work.progress or (lambda done: None)
        options = TalkerOptions(**self.options)
        voices = {file.name: _voice_in(file) for file in self.voices}
        weights = on_device(self.weights[0] if self.weights else None)
        recording, reference, notes = screened(work.recording, options, work.scan)
        given = self._given(recording.seconds)
        roster, remarks = roster_for(
            recording, options.bounds, given, weights, lambda done: progress(COUNTING * done)
        )
        count = len(roster.microphones)
        with outputs.audio(_stems([f"talker_{row + 1}" for row in range(count)])) as append:
            tracks = extract_blocks(
                recording,
                roster,
                reference,
                options.dry,
                weights,
                append,
                lambda done: progress(COUNTING + (1 - COUNTING) * done),
            )
        order, found = who_speaks_when(tracks.presence, recording.seconds, given)
        with open_recording(*(outputs.audio_files[row] for row in [*order, count])) as written:
            found, absences = named(written, found, voices)
        outputs.rename([*order, count], _stems(found.names))
        write_rttm(outputs.path(RTTM), outputs.recording_name, found)

        microphones = [tracks.microphones[row] for row in order]
        notes += remarks + tracks.notes + absences
        if len(set(microphones)) > 1:
            heard_at = Message("the talkers are heard at channels ", Channels(microphones))
            notes += (Note("heard-at", heard_at),)
        is_counted = given is None and not isinstance(options.n_talkers, int)
        how = " (counted)" * is_counted + ", dry" * options.dry
        choice = f"{count or 'no'} talker{'s' * (count != 1)}{how}"
        background = recording.channels[0 if reference == "best" else reference]
        return Summary(choice, [*microphones, background], notes, None, found)

    def _given(self, seconds: float) -> Diarization | None:
        bounds = TalkerOptions(**self.options).bounds
        return None if self.turns is None else diarization_of(self.turns, seconds, bounds)


def _stems(names: Sequence[str]) -> list[str]:
    """Of all the audio files. The background's is the last."""
    return [*file_stems(names, [BACKGROUND, Path(MIXTURE).stem]), BACKGROUND]


def _joined(digests: Iterable[bytes]) -> str:
    """The same in any order."""
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


@lru_cache(MAX_VOICES)
def _voice_in(file: VoiceFile) -> Voice:
    """Once for all recordings, and so before the first result can replace a track that it is."""
    from jaxbss.talkers.naming import voice_of

    return voice_of(file.read())


def _share_one_heap() -> None:
    """glibc keeps a heap for each thread, and what those hoard nearly doubles the peak memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
