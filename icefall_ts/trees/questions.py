"""The sets of phones that a tree may ask about."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import (
    PathLike,
    read_verbatim,
    split_fields,
    verbatim_lines,
    write_text,
)
from icefall_ts.trees.gaussian import log_likelihood, pool, variance_floor
from icefall_ts.trees.stats import TreeStats
from icefall_ts.trees.tree import centre_position, phone_ids

_HTK_QUESTION = re.compile(r"QS\s+.*?\{(.*)\}")


def cluster_questions(stats: TreeStats) -> list[tuple[str, ...]]:
    """Find sets of phones that sound alike, with no phonetic knowledge.

    Phones are merged from the bottom up, each time the two clusters that lose least likelihood,
    and every cluster on the way is a question. That is done for whole phones and again for each
    HMM state, since the start of a phone matters to its left neighbour and the end to its right.
    """
    if not len(stats):
        raise InputError("the statistics are empty; add aligned utterances first")
    centres = stats.contexts[:, centre_position(stats.context_width)]
    seen, rows = np.unique(centres, return_inverse=True)
    size = stats.num_states
    moments = pool(stats.moments, rows * size + stats.states, len(seen) * size)
    floor, moments = variance_floor(moments), moments.reshape(len(seen), size, -1)
    views = [moments] + [moments[:, [state]] for state in range(size) if size > 1]
    found = [tuple(seen[sorted(cluster)]) for view in views for cluster in _clusters(view, floor)]
    found += [(phone,) for phone in (0, *seen)]
    # Of the questions that split a node alike the first is used, and broad ones generalise best.
    ordered = sorted(set(found), key=lambda cluster: (-len(cluster), cluster))
    return [tuple(stats.phones[phone] for phone in cluster) for cluster in ordered]


def _clusters(moments: np.ndarray, floor: np.ndarray) -> list[list[int]]:
    """Every merged cluster but the last, of phones with moments [P, states, 1 + 2 D]."""
    moments, size = moments.copy(), len(moments)
    members = {phone: [phone] for phone in range(size)}
    alone = log_likelihood(moments, floor).sum(axis=1)
    loss = np.full((size, size), np.inf)

    def price(one: int, others: list[int]) -> None:
        together = log_likelihood(moments[others] + moments[one], floor).sum(axis=1)
        loss[one, others] = loss[others, one] = alone[one] + alone[others] - together

    for phone in range(1, size):
        price(phone, list(range(phone)))
    clusters = []
    while len(members) > 2:
        kept, gone = divmod(int(loss.argmin()), size)
        members[kept] = members[kept] + members.pop(gone)
        clusters.append(members[kept])
        moments[kept] += moments[gone]
        alone[kept] = log_likelihood(moments[kept], floor).sum()
        loss[gone] = loss[:, gone] = np.inf
        price(kept, [other for other in members if other != kept])
    return clusters


def read_questions(path: PathLike, phones: Sequence[str]) -> list[tuple[str, ...]]:
    """Read one set of phones a line, as in Kaldi's extra_questions.txt.

    A line may begin with a name and a colon: `nasal: M N NG`. HTK's `QS "name" { M-*, N-* }`
    is read too. Every question may be asked of either neighbour. `# ` starts a comment line.
    """
    known, questions = phone_ids(phones), []
    for number, line in verbatim_lines(read_verbatim(path)):
        fields = split_fields(line)
        if fields[0] == "#" and "#" not in known:
            continue
        if htk := _HTK_QUESTION.fullmatch(line):
            patterns = (pattern.strip('"') for pattern in htk[1].replace(",", " ").split())
            fields = [pattern.removesuffix("-*").removeprefix("*+") for pattern in patterns]
        elif fields[0].endswith(":") and fields[0] not in known:
            del fields[0]
        if not fields:
            raise InputError(f"{path}:{number}: the question has no phones")
        for phone in fields:
            if phone not in known:
                raise InputError(f"{path}:{number}: {phone[:40]!r} is not one of the phones")
        questions.append(tuple(map(known.spelling, fields)))
    if not questions:
        raise InputError(f"{path}: holds no questions")
    return questions


def write_questions(path: PathLike, questions: Iterable[Collection[str]]) -> None:
    """Write one set of phones a line."""
    write_text(path, "".join(" ".join(question) + "\n" for question in questions))


def question_table(questions: Sequence[Collection[str]], phones: Sequence[str]) -> np.ndarray:
    """bool [Q, P]: which phones answer yes."""
    ids = phone_ids(phones)
    table = np.zeros((len(questions), len(phones)), dtype=bool)
    for row, question in zip(table, questions):
        if isinstance(question, str) or not all(phone in ids for phone in question):
            raise InputError(f"a question is a collection of known phones, not {question!r}")
        row[[ids[phone] for phone in question]] = True
    return table
