"""All that the diarization decides by. `python -m experiments.diarization` fits it."""

import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.arrays import namespace

FORMAT = 1
SHIPPED = Path(__file__).with_name("record.json")
FARTHEST = 5.0  # standard deviations: a cue unlike any that were fitted counts as no more


class Classifier(NamedTuple):
    """A perceptron with one hidden layer, which turns cues into log odds."""

    mean: Float[Any, " cues"]
    deviation: Float[Any, " cues"]
    hidden: Float[Any, "cues units"]
    hidden_bias: Float[Any, " units"]
    output: Float[Any, " units"]
    output_bias: Float[Any, ""]

    def __call__(self, cues: Float[Any, "cases cues"]) -> Float[Any, " cases"]:
        x = ((cues - self.mean[None]) / self.deviation[None]).clip(-FARTHEST, FARTHEST)
        units = namespace(x, self.hidden).maximum(x @ self.hidden + self.hidden_bias[None], 0)
        return units @ self.output + self.output_bias


class Record(NamedTuple):
    """Three classifiers, and the log odds at which their word is taken."""

    same_place: Classifier  # whether two places of one window are one talker's
    same_person: Classifier  # whether two groups of pieces are
    is_talker: (
        Classifier  # whether a group is a person, and not overlap, noise or a part of another
    )
    join_places: float  # higher leaves more places in a window
    join_people: float  # higher splits more people in two
    count_talker: float  # higher misses more of those who say little
    stay: float  # the head start of a piece's own group, when all pieces are given out again
    adopt: float  # below it, a piece of a group that is no talker goes to the background


# Within which each threshold is searched for.
RANGES = {
    "join_places": (0.0, 3.0),
    "join_people": (-2.0, 1.0),
    "count_talker": (-1.0, 3.0),
    "stay": (-1.0, 2.0),
    "adopt": (-8.0, -2.0),
}


@cache
def load_record(path: Path = SHIPPED) -> Record:
    try:
        return _record_of(json.loads(path.read_bytes()))
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a usable record ({error}): install jaxbss again, or fit a new one "
            "with python -m experiments.diarization"
        ) from None


def _record_of(stored: dict[str, Any]) -> Record:
    if stored["format"] != FORMAT:
        raise ValueError(f"it has format {stored['format']!r}, and this jaxbss reads {FORMAT}")
    for name, (low, high) in RANGES.items():
        value = stored["thresholds"][name]
        if not isinstance(value, int | float) or not low <= value <= high:
            raise ValueError(f"{name} must be a number from {low} to {high}, but is {value!r}")
    classifiers: dict[str, Any] = {
        name: Classifier(**{part: np.array(values, np.float32) for part, values in one.items()})
        for name, one in stored["judges"].items()
    }
    return Record(**classifiers, **stored["thresholds"])


def save_record(path: Path, record: Record, settings: dict[str, Any]) -> None:
    """With the settings that made it."""

    def rounded(values: np.ndarray) -> Any:
        return np.asarray(values, float).round(4).tolist()

    fields = record._asdict()
    classifiers = {
        name: one._asdict() for name, one in fields.items() if isinstance(one, Classifier)
    }
    thresholds = {name: float(fields[name]) for name in RANGES}
    stored = {"format": FORMAT, "settings": settings, "thresholds": thresholds}
    path.write_text(json.dumps(stored | {"judges": classifiers}, default=rounded) + "\n")
