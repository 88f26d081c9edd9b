"""A lattice as a file gives it: unsorted and unchecked. Readers and writers exchange these."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

NO_FRAMES = np.zeros(0, np.int32)


@dataclass
class LatticeArcs:
    """The arguments of `Lattice.from_arcs`, with the name of the utterance.

    Attributes:
        where: the file and line, for messages.
        words: as the file spells them, so perhaps integers; "" is no word.
        finals: the (acoustic, lm) scores of each final state.
    """

    name: str
    where: str = ""
    src: list[int] = field(default_factory=list)
    dst: list[int] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    acoustic: list[float] = field(default_factory=list)
    lm: list[float] = field(default_factory=list)
    finals: dict[int, tuple[float, float]] = field(default_factory=dict)
    start: int = 0
    times: Sequence[float] | None = None
    alignments: list[np.ndarray] | None = None

    def add(self, src: int, dst: int, word: str, acoustic: float, lm: float) -> None:
        self.src.append(src)
        self.dst.append(dst)
        self.words.append(word)
        self.acoustic.append(acoustic)
        self.lm.append(lm)


def parse_id(text: str) -> int:
    """A state or a label: a non-negative 32-bit integer. Anything else is a ValueError."""
    if not 0 <= (value := int(text)) < 2**31:
        raise ValueError(f"{text[:20]} is out of range")
    return value
