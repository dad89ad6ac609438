"""A mutation fuzzer for the readers of this package. Needs Linux.

A target is a module here with `seeds() -> list[bytes]`, and `read(path) -> None`, which
swallows only the errors that a user is meant to see.
"""

import random
import re
from collections.abc import Sequence

HEAD_BYTES = 256
MAX_BYTES = 2**18
ODD_VALUES = (b"-1", b"0", b"1e999", b"NaN", b"null", b"true", b"[]", b"{}", b'""', b"9" * 30)
TEXT_VALUE = re.compile(rb'"[^"]*"|\d+')


def mutant(seeds: Sequence[bytes], case: int) -> bytes:
    """One of the seeds with a few changes. The same case gives the same bytes."""
    rng = random.Random(case)
    data = bytearray(rng.choice(seeds))
    for _ in range(rng.choice((1, 1, 2, 4, 8))):
        _mutate(data, rng.choice(seeds), rng)
    return bytes(data[:MAX_BYTES])


def _mutate(data: bytearray, other: bytes, rng: random.Random) -> None:
    # Headers and indexes lie at the ends.
    near = rng.randint(0, min(len(data), HEAD_BYTES))
    at = rng.choice((near, near, len(data) - near, rng.randint(0, len(data))))
    width = rng.choice((1, 2, 4, 8))
    match rng.randrange(9):
        case 0:
            data[at : at + 1] = bytes(byte ^ 1 << rng.randrange(8) for byte in data[at : at + 1])
        case 1:
            data[at : at + width] = rng.randbytes(width)
        case 2 | 3:
            top = 256**width
            value = rng.choice((0, 1, top // 2 - 1, top // 2, top - 1, len(data) % top))
            data[at : at + width] = value.to_bytes(width, rng.choice(("little", "big")))
        case 4:
            del data[at : at + rng.choice((width, near, len(data)))]
        case 5:
            data[at:at] = data[at : at + rng.choice((width, near))] * rng.choice((1, 2, 2000))
        case 6:
            data[at:] = other[rng.choice((0, at)) :]
        case 7:
            data += other
        case _:
            if value := TEXT_VALUE.search(data, at):
                data[value.start() : value.end()] = rng.choice(ODD_VALUES)
