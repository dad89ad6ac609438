"""Scripts that are written without spaces between words."""

import re
from collections.abc import Iterable
from functools import reduce

UNSPACED = re.compile(
    "[\u0e00-\u109f"  # Thai, Lao, Tibetan and Burmese
    "\u1780-\u17ff"  # Khmer
    "\u3000-\u30ff\u3400-\u9fff\uf900-\ufaff\uff00-\uff9f\U00020000-\U0003ffff]"  # kana and Han
)


def joined(parts: Iterable[str]) -> str:
    """One line, with a space between two parts unless their script has none."""

    def added(text: str, part: str) -> str:
        is_unspaced = UNSPACED.match(text[-1:]) and UNSPACED.match(part)
        return text + part if is_unspaced else f"{text} {part}".strip()

    return reduce(added, (" ".join(part.split()) for part in parts), "")
