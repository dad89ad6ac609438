"""The people in a finished result's RTTM and transcript, where someone may have edited those."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxbss.io.audio import open_recording
from jaxbss.io.names import rttm_labels
from jaxbss.io.segments import Line, Segment
from jaxbss.io.turns import read_turns

EXCERPT = 8.0  # seconds of each turn
RENAMED = 10.0  # the odds that a new name stands for one that is gone, and not for a new person


def segments_in(path: Path, names: list[str]) -> list[Segment]:
    """A label that is new is added to `names`."""
    listed = read_turns(path) if path.read_bytes().strip() else {}
    turns = [turn for own in listed.values() for turn in own if turn.start < turn.end]
    rows = {name: row for one in (names, rttm_labels(names)) for row, name in enumerate(one)}
    for name in dict.fromkeys(turn.name for turn in turns if turn.name not in rows):
        rows[name] = len(names)
        names.append(name)
    return [Segment(rows[name], start, end) for name, start, end, _ in turns]


def tracks_of(n_people: int, audio: Sequence[Path], *lists: Sequence[Segment | Line]) -> list[int]:
    """Each person's row of `audio`. One who is past those has the track that holds their turns."""
    rows = list(range(len(audio)))
    with open_recording(*audio) as tracks:
        for person in range(len(audio), n_people):
            turns = next(turns for turns in lists if any(one.talker == person for one in turns))
            energy, rate = np.zeros(len(audio)), tracks.sample_rate
            for _, start, end, *_ in (one for one in turns if one.talker == person):
                span = np.array([start, min(end, start + EXCERPT)]) * rate
                first, last = span.clip(0, tracks.n_samples).astype(int).tolist()
                energy += np.square(tracks.read(first, max(first, last)), dtype=float).sum(1)
            energy[[*{rows[one.talker] for one in turns if one.talker < person}]] /= RENAMED
            rows.append(int(energy[: max(len(audio) - 1, 1)].argmax()))  # not the background
    return rows
