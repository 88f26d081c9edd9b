"""Confusion networks: a row of slots, each a distribution over competing words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.files import PathLike, normalise, read_bytes, read_verbatim
from icefall_ts.formats.sausages import is_sausages, parse_sausages
from icefall_ts.scoring.edit_distance import PairingCosts
from icefall_ts.scoring.word_edits import align_costs, check_length

_NEGLIGIBLE = 1e-9  # A lower posterior moves the cost of an alignment by less than its rounding.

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
        said = ConfusionNetwork(tuple({normalise(word): 1.0} for word in reference))
        return self.respelled(normalise).align_with(said)

    def align_with(self, other: "ConfusionNetwork") -> list[tuple[int | None, int | None]]:
        """Pairs of the two networks' slots, as indexes or None.

        Two slots cost the probability that a draw from each would differ; a slot left alone is
        paired with "no word".
        """
        check_length(max(len(self.words), len(other.words)))
        # A slot costs at least 1 - its highest posterior, whatever it goes with. Leaving that part
        # out changes no alignment, and narrows the band of a long one.
        likeliest = np.array([max(slot.values()) for slot in self.slots])
        silent, other_silent = (
            np.array([slot.get("", 0.0) for slot in network.slots]) for network in (self, other)
        )
        same_word = _same_word(self, other)

        def pairing(i: int, columns: slice) -> np.ndarray:
            return likeliest[i] - silent[i] * other_silent[columns] - same_word(i, columns)

        return align_costs(pairing, likeliest - silent, 1 - other_silent)

    def reference_posteriors(self, reference: Sequence[str]) -> list[float]:
        """The posterior of each reference word in the slot aligned with it; 0 if none is."""
        slots = self.respelled(normalise).slots
        return [
            0.0 if slot is None else slots[slot].get(normalise(reference[index]), 0.0)
            for slot, index in self.align(reference)
            if index is not None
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


def _same_word(first: ConfusionNetwork, second: ConfusionNetwork) -> PairingCosts:
    """The probability that a slot of the first and each of some of the second give one word."""
    ids: dict[str, int] = {}
    size = len(second.slots)

    def entries(slot: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """Each [words]: id × `size`, and posterior."""
        words = [word for word in slot if word and slot[word] > _NEGLIGIBLE]
        keys = np.array([ids.setdefault(word, len(ids)) * size for word in words], dtype=np.int64)
        return keys, np.array([slot[word] for word in words])

    own, others = (list(map(entries, network.slots)) for network in (first, second))
    # In order of word id × `size` + slot, a word's entries in a range of slots lie together.
    keys = np.concatenate([np.zeros(0, np.int64), *(k + j for j, (k, _) in enumerate(others))])
    order = keys.argsort()
    keys, posteriors = keys[order], np.concatenate([[], *(p for _, p in others)])[order]

    def probabilities(i: int, columns: slice) -> np.ndarray:
        words, weights = own[i]
        starts = keys.searchsorted(words + columns.start)
        counts = keys.searchsorted(words + columns.stop) - starts
        found = np.arange(counts.sum()) + np.repeat(starts + counts - counts.cumsum(), counts)
        products = np.repeat(weights, counts) * posteriors[found]
        slots = keys[found] - np.repeat(words, counts) - columns.start
        return np.bincount(slots, products, columns.stop - columns.start)

    return probabilities


def read_confusion_networks(
    path: PathLike, words: Mapping[str, int] | None = None
) -> dict[str, ConfusionNetwork]:
    """Read Kaldi's sausages in text. `words` spells them if they are integer word ids."""
    parsed = parse_sausages(read_verbatim(path), path)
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
