"""The task of `jaxbss talkers`: a file for each talker, the background, and who speaks when."""

import ctypes
import platform
from typing import Any, NamedTuple

import numpy as np

from jaxbss.cli.jobs.outputs import Outputs
from jaxbss.cli.jobs.task import Progress, Shape, Summary
from jaxbss.files.rttm import write_rttm
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import Source
from jaxbss.planning.talkers import TalkerOptions

RTTM = "talkers.rttm"
M_ARENA_MAX = -8  # from glibc's malloc.h


class FindTalkers(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.find_talkers`

    @property
    def request(self) -> dict[str, Any]:
        return {"command": "talkers", "options": self.options}

    def names(self, suffix: str) -> list[str]:
        return [f"talker_1{suffix}", f"background{suffix}", RTTM]

    def survey(self, shape: Shape) -> list[str]:
        TalkerOptions(**self.options).check(*shape)
        return []

    def run(
        self, recording: Source, outputs: Outputs, progress: Progress | None, for_report: bool
    ) -> Summary:
        _share_one_heap()
        from jaxbss.talkers.blocks import survey, talker_blocks
        from jaxbss.talkers.timing import by_first_word, timeline
        from jaxbss.talkers.unheard import unheard_notes

        found = survey(recording, TalkerOptions(**self.options), progress)
        count, presence, unheard = len(found.microphones), [], []
        stems = [f"talker_{number}" for number in range(1, count + 1)]
        with outputs.audio([*stems, "background"]) as append:
            for block in talker_blocks(found, progress):
                append(block.signals)
                presence.append(block.presence)
                unheard += block.unheard
        seconds = recording.n_samples / recording.sample_rate
        order, segments = by_first_word(timeline(np.hstack(presence), seconds), count)
        outputs.reorder([*order, count])
        turns = [(stems[talker], start, end) for talker, start, end in segments]
        write_rttm(outputs.path(RTTM), outputs.recording_name, turns)
        microphones = [found.microphones[talker] for talker in order]
        notes = [*found.notes, *unheard_notes(unheard)]
        if len(set(microphones)) > 1:
            heard_at = f"the talkers are heard at channels {', '.join(map(str, microphones))}"
            notes.append(Note("heard-at", heard_at))
        how = " (counted)" * ("n_talkers" not in self.options) + ", dry" * found.dry
        choice = f"{count or 'no'} talker{'s' * (count != 1)}{how}"
        return Summary(
            choice, [*microphones, int(found.live[found.reference])], notes, None, segments
        )


def _share_one_heap() -> None:
    """glibc keeps a heap for each thread, and what those hoard nearly doubles the peak memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
