"""Next-token distributions from a list of every path, and by plain recursions in the log domain."""

import itertools
import math
from collections import defaultdict

import numpy as np
import torch


def _rows(terms, prefixes, outputs):
    """[prefixes, outputs]: the normalised sums of the log probabilities under each (k, c)."""
    rows = []
    for k in range(prefixes):
        sums = [
            torch.stack(terms[k, c]).logsumexp(0) if terms[k, c] else torch.tensor(-math.inf)
            for c in range(outputs)
        ]
        row = torch.stack([each.double() for each in sums])
        rows.append(row.log_softmax(0) if row.isfinite().any() else row)
    return torch.stack(rows)


def ctc_sequences(x, blank=0):
    """The log probability of each token sequence, from all paths through scores [T, C]."""
    frames, outputs = x.shape
    paths = list(itertools.product(range(outputs), repeat=frames))
    index = torch.tensor(paths, dtype=torch.long).reshape(len(paths), frames)
    log_ps = x.double().log_softmax(1)[torch.arange(frames), index].sum(1)
    members = defaultdict(list)
    for number, (path, log_p) in enumerate(zip(paths, log_ps.tolist())):
        if log_p > -math.inf:
            members[tuple(c for c, _ in itertools.groupby(path) if c != blank)].append(number)
    return {sequence: log_ps[numbers].logsumexp(0) for sequence, numbers in members.items()}


def ctc_by_enumeration(x, tokens, blank=0):
    terms = defaultdict(list)
    for sequence, log_p in ctc_sequences(x, blank).items():
        for k in range(len(tokens) + 1):
            if list(sequence[:k]) == tokens[:k]:
                terms[k, sequence[k] if k < len(sequence) else blank].append(log_p)
    return _rows(terms, len(tokens) + 1, x.size(1))


def transducer_by_enumeration(logits, tokens, blank=0, ranges=None):
    """From logits [T, U + 1, C], by walking each path until it leaves y, the ranges or the end."""
    log_p, terms = logits.double().log_softmax(2), defaultdict(list)

    def exists(t, k):
        return t < len(logits) and (ranges is None or k in ranges[t])

    def walk(t, k, so_far):
        for c in range(logits.size(2)):
            total = so_far + log_p[t, k, c]
            follows = k < len(tokens) and c == tokens[k]
            if total == -math.inf:
                continue
            if c == blank and exists(t + 1, k):
                walk(t + 1, k, total)
            elif follows and not exists(t, k + 1):
                terms[k, blank].append(total)
            else:
                terms[k, c].append(total)
                if follows:
                    walk(t, k + 1, total)

    if exists(0, 0):
        walk(0, 0, 0.0)
    return _rows(terms, len(tokens) + 1, logits.size(2))


def ctc_rows_by_recursion(x, tokens, wanted):
    """Some rows for scores [T, C], by the prefix search of Graves's thesis, with the blank at 0."""
    log_p = x.detach().double().log_softmax(1).numpy()
    y = np.array([0, *tokens])
    in_blank, in_token = np.full((2, len(log_p) + 1, len(y)), -np.inf)
    in_blank[0, 0] = 0
    for t, frame in enumerate(log_p):
        either = np.logaddexp(in_blank[t], in_token[t])
        entering = np.where(y[1:] == y[:-1], in_blank[t, :-1], either[:-1])
        in_blank[t + 1] = either + frame[0]
        in_token[t + 1, 1:] = np.logaddexp(in_token[t, 1:], entering) + frame[y[1:]]
    rows = []
    for k in wanted:
        either = np.logaddexp(in_blank[:, k], in_token[:, k])
        row = torch.tensor(either[:-1, None] + log_p).logsumexp(0)
        row[y[k]] = torch.tensor(in_blank[:-1, k] + log_p[:, y[k]]).logsumexp(0)
        row[0] = either[-1]
        rows.append(row.log_softmax(0))
    return torch.stack(rows)


def transducer_by_recursion(logits, tokens):
    """All rows for logits [T, U + 1, C], with the blank at 0."""
    log_p = logits.detach().double().log_softmax(2)
    arriving = np.full(len(tokens) + 1, -np.inf)
    arriving[0], alphas = 0, []
    for frame in log_p.numpy():
        emitted = np.append(0, frame[np.arange(len(tokens)), tokens].cumsum())
        alphas.append(emitted + np.logaddexp.accumulate(arriving - emitted))
        arriving = alphas[-1] + frame[:, 0]
    rows = (torch.tensor(np.array(alphas))[..., None] + log_p).logsumexp(0)
    rows[:, 0] = torch.tensor(arriving)
    return rows.log_softmax(1)


def divergence(log_p, log_q):
    """The KL of each row, summed."""
    allowed = log_p > -math.inf
    return (log_p[allowed].exp() * (log_p[allowed] - log_q[allowed])).sum()
