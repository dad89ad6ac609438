"""The mixtures of each experiment, as small descriptions that a worker turns into sound."""

import zlib
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.paper.data import LINE_MICS, Data
from experiments.paper.sisec import Material, source_pairs
from experiments.rooms import MeasuredRoom, SimulatedRoom, pair, play
from experiments.speech import Clip, can_pair, draw_clips

EXPERIMENTS = ("anechoic", "reverberant", "sisec", "measured", "diagnostics", "sweeps")
CONDITIONS = {"condition 1": (0.0566, (-40, 40)), "condition 2": (0.0283, (-40, 20))}
PAIRINGS = ("f+f", "m+m", "f+m")
T60S_MS = (130, 150, 200, 250, 300, 350, 400, 450, 500)
SISEC_ROOM = (4.45, 3.55, 2.5)
SISEC_SPACINGS = {"1m": 1.0, "5cm": 0.05, "2.15cm": 0.0215, "7.65cm": 0.0765}
SISEC_SETS = {
    "2011": [
        *product(["speech"], (130, 250), ("1m", "5cm")),
        *product(["music"], [250], ("1m", "5cm")),
    ],
    "2018": [*product(["speech"], (150, 300), ("2.15cm", "7.65cm"))],
}
# Five rooms of five mixtures of two sources make the paper's 50 bases.
DIAGNOSTIC_T60S_MS, DIAGNOSTIC_MIXTURES = (130, 200, 300, 400, 500), 5
SWEEP_T60S_MS = (200, 400)


class Cell(NamedTuple):
    experiment: str
    condition: str
    t60_ms: int  # 0 if anechoic or unknown
    material: str  # a pairing of sexes, "speech" or "music"


class Scene(NamedTuple):
    cell: Cell
    number: int
    clips: tuple[Clip, ...]
    room: SimulatedRoom | MeasuredRoom | None  # None where the clips are images already

    @property
    def origin(self) -> str:
        names = {SimulatedRoom: "simulated", MeasuredRoom: "measured"}
        return names.get(type(self.room), "sisec images")

    def images(self, n_samples: int) -> Float[np.ndarray, "sources channels samples"]:
        sources = np.stack([clip.read(n_samples) for clip in self.clips])
        return sources if self.room is None else play(sources[:, 0], self.room.responses())


def seed_of(*names: object) -> int:
    """A seed that is the same in every process, whatever else is run."""
    return zlib.crc32(repr(names).encode()) >> 1


def scenes(experiment: str, data: Data, count: int, seed: int) -> Iterator[Scene]:
    """Up to `count` mixtures for each cell. A larger count keeps those of a smaller one."""
    pairings = [name for name in PAIRINGS if can_pair(data.speakers, name.split("+"))]

    def talkers(name: object, number: int, pairing: str = "") -> tuple[Clip, ...]:
        sexes = (pairing or pairings[number % len(pairings)]).split("+")
        return draw_clips(data.speakers, sexes, np.random.default_rng(seed_of(name, number, seed)))

    if experiment == "sisec":
        for cell, material, room in _sisec_cells():
            images = source_pairs(data.sisec, material)
            pairs = images or source_pairs(data.sisec, Material(material.kind))
            if not pairs and material.kind == "speech":
                pairs = [talkers(cell, number) for number in range(count)]
            for number, clips in enumerate(pairs[:count]):
                yield Scene(cell, number, clips, None if images else room)
    elif experiment == "measured":
        for left, number in product(range(LINE_MICS // 2, 0, -1), range(count)):
            mics = left, LINE_MICS + 1 - left
            cell = Cell(experiment, "mics {} and {}".format(*mics), 0, "speech")
            yield Scene(cell, number, talkers(experiment, number), data.line(number, mics))
    else:
        count = min(count, DIAGNOSTIC_MIXTURES) if experiment == "diagnostics" else count
        for cell, number in product(_paper_cells(experiment, pairings), range(count)):
            spacing, degrees = CONDITIONS[cell.condition]
            room = SimulatedRoom(cell.t60_ms / 1000, pair(spacing), degrees)
            pairing = cell.material if cell.material in PAIRINGS else ""
            yield Scene(cell, number, talkers(cell, number, pairing), room)


def _paper_cells(experiment: str, pairings: list[str]) -> list[Cell]:
    cells = {
        "anechoic": product(CONDITIONS, [0], pairings),
        "reverberant": product(CONDITIONS, T60S_MS, pairings),
        "diagnostics": product(["condition 1"], DIAGNOSTIC_T60S_MS, ["speech"]),
        "sweeps": product(["condition 1"], SWEEP_T60S_MS, ["speech"]),
    }
    return [Cell(experiment, *cell) for cell in cells[experiment]]


def _sisec_cells() -> Iterator[tuple[Cell, Material, SimulatedRoom]]:
    for year, materials in SISEC_SETS.items():
        for kind, t60_ms, spacing in materials:
            mics = pair(SISEC_SPACINGS[spacing])
            room = SimulatedRoom(t60_ms / 1000, mics, (-45, 30), distance=1.2, size=SISEC_ROOM)
            cell = Cell("sisec", f"{year} {spacing}", t60_ms, kind)
            yield cell, Material(kind, t60_ms, spacing), room
