"""What every combination of hypotheses needs: weights, and who takes part in each utterance."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from icefall_ts.decode.confusion import ConfusionNetwork
from icefall_ts.decode.lattice import Lattice
from icefall_ts.errors import InputError
from icefall_ts.formats.word_table import word_set
from icefall_ts.progress import progress_if_slow
from icefall_ts.scoring.wer import all_utterances, listing, with_ids_of
from icefall_ts.weights import checked_weights

logger = logging.getLogger(__name__)
T = TypeVar("T")


def per_system(name: str, value: float | Sequence[float], count: int) -> list[float]:
    """One value for each of `count` systems, from one for all or one for each."""
    values = np.ravel(value).astype(float).tolist()
    if len(values) not in (1, count):
        raise InputError(f"{name} has {len(values)} values for {count} systems")
    return values * (count // len(values))


def participants(
    systems: Sequence[Mapping[str, T]], weights: Sequence[float] | None
) -> Iterator[tuple[str, list[tuple[int, T, float]]]]:
    """Each utterance, with (index, output, weight) of the systems that have something to say.

    A system that lacks the utterance, or has an empty lattice, abstains, and that is logged.
    The weights of the others add up to one.
    """
    _check_is_list(systems)
    weights = checked_weights(weights, len(systems), "system")
    systems = [with_ids_of(systems[0], system) for system in systems]
    names = all_utterances(systems)
    for number, system in enumerate(systems, start=1):
        if failed := [name for name, output in system.items() if _has_no_path(output)]:
            logger.warning("system %d has an empty lattice for %s", number, listing(failed))
    return _each_utterance(names, systems, weights)


def _each_utterance(
    names: Sequence[str], systems: Sequence[Mapping[str, T]], weights: Sequence[float]
) -> Iterator[tuple[str, list[tuple[int, T, float]]]]:
    unanswered = []
    for name in progress_if_slow(names, "combining", unit="utterance"):
        present = [
            (index, system[name], weights[index])
            for index, system in enumerate(systems)
            if name in system and weights[index] > 0 and not _has_no_path(system[name])
        ]
        total = sum(weight for _, _, weight in present)
        if not present:
            unanswered.append(name)
        yield name, [(index, output, float(weight / total)) for index, output, weight in present]
    if unanswered:
        logger.warning("no system has a hypothesis, so no words, for %s", listing(unanswered))


def _check_is_list(systems: object) -> None:
    if isinstance(systems, Mapping) or not systems:
        raise InputError("combination needs a list of systems, each a dict by utterance id")


def in_one_spelling(systems: Sequence[Mapping[str, T]]) -> list[Mapping[str, T]]:
    """Lattices or networks, with a word's accents written as in the first system that has it."""
    _check_is_list(systems)
    earlier, alike = word_set(()), []
    for system in systems:
        words = {word for output in system.values() for word in _words_of(output)}
        changes = {word: new for word in words if (new := earlier.spelling(word)) not in words}
        alike.append({name: _respelled(output, changes) for name, output in system.items()})
        earlier.update(dict.fromkeys(sorted(words - changes.keys())))
    return list(alike)


def _words_of(output: Any) -> set[str]:
    return set().union(*output.slots) if isinstance(output, ConfusionNetwork) else set(output.words)


def _respelled(output: Any, changes: Mapping[str, str]) -> Any:
    if not changes:
        return output
    if isinstance(output, ConfusionNetwork):
        return output.respelled(lambda word: changes.get(word, word))
    return replace(output, words=tuple(changes.get(word, word) for word in output.words))


def warn_of_spelling(vocabularies: Sequence[set[str]]) -> None:
    """Say so if systems cannot agree because of letter case, or because some give word ids."""
    numeric = {all(map(str.isdecimal, words - {""})) for words in vocabularies if words - {""}}
    if len(numeric) > 1:
        logger.warning("some systems give integer word ids and others words; --words spells ids")
    for number, words in enumerate(vocabularies[1:], start=2):
        only_first = {word.lower(): word for word in vocabularies[0] - words}
        for word in sorted(words - vocabularies[0]):
            if word.lower() in only_first:
                logger.warning(
                    "systems 1 and %d differ in letter case, such as %r and %r; these count as "
                    "different words unless --ignore-case is given",
                    number,
                    only_first[word.lower()],
                    word,
                )
                break


def _has_no_path(output: object) -> bool:
    return isinstance(output, Lattice) and output.is_empty
