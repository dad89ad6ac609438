"""The task of `jaxbss separate`: a known number of sources, a file for each."""

from typing import Any, NamedTuple

import numpy as np

from jaxbss.cli.jobs.outputs import Outputs
from jaxbss.cli.jobs.task import Progress, Shape, Summary
from jaxbss.planning.notes import Note
from jaxbss.planning.options import Options
from jaxbss.planning.plan import plan
from jaxbss.planning.sources import Source
from jaxbss.separation.long import block_length, separate_blocks


class Separate(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.separate`, with the method by name
    settings: dict[str, Any]  # of that method's recipe

    @property
    def request(self) -> dict[str, Any]:
        return {"command": "separate", **self._asdict()}

    def names(self, suffix: str) -> list[str]:
        return [f"source_1{suffix}"]

    def survey(self, shape: Shape) -> list[str]:
        advice = (
            f"{shape.n_channels} channels, so {self._count_sources(shape)} sources are assumed. "
            "If it holds fewer, say how many with --sources. "
            "For people, `jaxbss talkers` counts them."
        )
        return [advice] * (shape.n_channels > 2 and "n_sources" not in self.options)

    def run(
        self, recording: Source, outputs: Outputs, progress: Progress | None, for_report: bool
    ) -> Summary:
        """The summary is that of the first block with sound."""
        n_sources, options = self._count_sources(recording), self._with_recipe()
        notes: list[Note] = []
        first: Any = None
        has_sound, n_blocks = False, 0
        with outputs.audio([f"source_{n}" for n in range(1, n_sources + 1)]) as append:
            for sources, details in separate_blocks(
                recording, options, progress=progress, with_losses=for_report
            ):
                append(sources)
                notes += details.notes
                if not has_sound:
                    first, has_sound = details, bool(sources.any())
                n_blocks += 1
        microphones = np.broadcast_to(first.ref_mic, n_sources).tolist()
        which = f" (first of {n_blocks} blocks)" * (n_blocks > 1)
        if options.ref_mic == "best":
            heard_at = f"the sources are heard at channels {', '.join(map(str, microphones))}"
            notes.append(Note("heard-at", heard_at + which))
        settings = "".join(f", {name}={value}" for name, value in self.settings.items())
        losses = [] if first.losses is None else np.asarray(first.losses).tolist()
        return Summary(first.describe() + settings + which, microphones, notes, losses)

    def _count_sources(self, shape: Shape | Source) -> int:
        n_channels, rate, options = shape.n_channels, shape.sample_rate, Options.of(self.options)
        at_once = block_length(n_channels, shape.n_samples, rate, options)
        return plan(n_channels, at_once, rate, options).n_sources

    def _with_recipe(self) -> Options:
        options = Options.of(self.options)
        if not self.settings:
            return options
        from jaxbss.algorithm.assembly import build

        bases = {} if options.n_basis is None else {"n_basis": options.n_basis}
        recipe = build(options.method, **self.settings, **bases)
        return options._replace(method=recipe, n_basis=None)
