"""Confusion networks: a row of slots, each a distribution over competing words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.files import PathLike, read_bytes, read_text
from icefall_ts.formats.sausages import is_sausages, parse_sausages
from icefall_ts.scoring.alignment import align_costs

Span = tuple[float, float]
"""A start and an end in seconds."""


@dataclass(frozen=True)
class ConfusionNetwork:
    """The slots of one utterance. `mbr_decode(lattice).network` makes one from a lattice.

    Attributes:
        slots: for each slot, the posterior of each word; "" is no word. They add up to one.
            Of equally likely words, the first wins.
        times: for each slot, when its likeliest word was said, if known.
    """

    slots: tuple[Mapping[str, float], ...]
    times: tuple[Span, ...] | None = None

    def __post_init__(self) -> None:
        for index, slot in enumerate(self.slots):
            if not (abs(sum(slot.values()) - 1) < 0.01 and min(slot.values()) >= 0):
                raise InputError(f"slot {index} is not a distribution: {str(dict(slot))[:80]}")
        if self.times is not None and len(self.times) != len(self.slots):
            raise InputError(f"{len(self.times)} times for {len(self.slots)} slots")

    @property
    def words(self) -> tuple[str, ...]:
        """The consensus hypothesis: the winner of each slot."""
        return tuple(word for _, word in self._winners())

    @property
    def confidences(self) -> tuple[float, ...]:
        """The posterior of each of `words`."""
        return tuple(self.slots[index][word] for index, word in self._winners())

    def timed_words(self) -> list[TimedWord]:
        """`words` with times and confidences, for a CTM file."""
        spans = None if self.times is None else [self.times[i] for i, _ in self._winners()]
        return timed_words(self.words, spans, self.confidences)

    def align(self, reference: Sequence[str]) -> list[tuple[int | None, int | None]]:
        """(slot, reference word) pairs of indexes or None, with the fewest expected errors."""
        found = np.array([[slot.get(word, 0.0) for word in reference] for slot in self.slots])
        silent = np.array([slot.get("", 0.0) for slot in self.slots])
        pairing = 1 - found.reshape(len(self.slots), len(reference))
        return align_costs(pairing, 1 - silent, np.ones(len(reference)))

    def reference_posteriors(self, reference: Sequence[str]) -> list[float]:
        """The posterior of each reference word in the slot aligned with it; 0 if none is."""
        return [
            0.0 if slot is None else self.slots[slot].get(reference[place], 0.0)
            for slot, place in self.align(reference)
            if place is not None
        ]

    def respelled(self, spell: Callable[[str], str]) -> "ConfusionNetwork":
        """The network with `spell(word)` for each word. Words that become one add up."""
        slots: list[dict[str, float]] = [{} for _ in self.slots]
        for old, new in zip(self.slots, slots):
            for word, posterior in old.items():
                spelling = word and spell(word)
                new[spelling] = new.get(spelling, 0.0) + posterior
        return ConfusionNetwork(tuple(slots), self.times)

    def _winners(self) -> list[tuple[int, str]]:
        best = (max(slot, key=slot.__getitem__) for slot in self.slots)
        return [(index, word) for index, word in enumerate(best) if word]


def read_confusion_networks(
    path: PathLike, words: Mapping[str, int] | None = None
) -> dict[str, ConfusionNetwork]:
    """Read Kaldi's sausages in text. `words` spells them if they are integer word ids."""
    parsed = parse_sausages(read_text(path), path)
    numeric = all(w.isdecimal() for slots in parsed.values() for slot in slots for w in slot if w)
    spelling = {str(index): word for word, index in (words or {}).items()}
    networks = {}
    for name, slots in parsed.items():
        try:
            network = ConfusionNetwork(tuple(slots))
            networks[name] = (
                network.respelled(spelling.__getitem__) if words and numeric else network
            )
        except InputError as error:
            raise InputError(f"{path}: utterance {name!r}: {error}") from None
        except KeyError as error:
            raise InputError(f"{path}: word id {error.args[0]} is not in the word table") from None
    return networks


def holds_networks(path: PathLike) -> bool:
    """Whether a path is a file of sausages, and not lattices."""
    return not Path(path).is_dir() and is_sausages(read_bytes(path))


def timed_words(
    words: Sequence[str], spans: Sequence[Span] | None, confidences: Sequence[float]
) -> list[TimedWord]:
    """Words for a CTM file. Averaged spans may overlap, so each starts after the one before."""
    if spans is None and words:
        raise InputError("CTM output needs times, and the input has none")
    timed, earliest = [], -np.inf
    for word, (start, end), confidence in zip(words, spans or (), confidences):
        start = max(start, earliest)
        earliest = max(start, end)
        timed.append(TimedWord(word, start, earliest - start, confidence))
    return timed
