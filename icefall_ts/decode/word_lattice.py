"""From a lattice of graph states to a lattice of words, in three steps.

1. Cut the paths where words begin. The graph names a pronunciation only after its last token,
   and with triphones a token runs ahead of its frames, so the cuts are found by counting phones.
2. Keep one path for each word sequence, the best. This is weighted determinisation, but the
   result is made of the members of each subset and not of the subsets. No score or frame moves
   from one arc to another, so times stay true.
3. Part each word from the silence and blanks that follow it.
"""

import heapq
from itertools import pairwise

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.token_passing import StateLattice
from icefall_ts.engine.jit import kernel

# Subsets whose members' scores agree to within this are one state.
_RESOLUTION = 1e-4
_ROUNDING = 1e-9


def word_lattice(
    states: StateLattice,
    graph: DecodingGraph,
    frames: np.ndarray,
    frame_shift: float,
    max_subsets: int,
) -> tuple[Lattice, float]:
    """The word lattice, and the beam within which it holds every word sequence of `states`.

    Args:
        frames: [T, labels], unscaled.
        max_subsets: the limit of step 2. Reaching it narrows the beam.
    """
    vocabulary, real = graph.vocabulary, states.arc >= 0
    offsets = np.searchsorted(states.src, np.arange(states.dst.max() + 1))
    segments, cost, trace = _cut(
        offsets,
        states.dst,
        states.slack,
        states.excess,
        real & graph.enters[states.arc],
        np.where(real, graph.endings[states.arc], -1).astype(np.int64),
        vocabulary.ending_lengths,
        states.beam,
    )
    src, dst, ending, trace_end = np.ascontiguousarray(segments.T)
    _, word = np.unique(vocabulary.ending_words[ending], return_inverse=True)
    # Number the cuts in the order in which they were left, which is topological.
    fresh = np.append(True, src[1:] != src[:-1])
    number = np.full(segments[:, :2].max() + 2, -1)
    number[np.append(src[fresh], -1)] = np.arange(fresh.sum() + 1)
    offsets = np.append(np.flatnonzero(fresh), len(src))
    arcs, nodes, beam = _disambiguate(offsets, number[dst], word, cost, states.beam, max_subsets)
    rank = np.argsort(np.argsort(nodes, kind="stable"))
    arcs[:, :2] = rank[arcs[:, :2]]
    arcs = arcs[np.argsort(arcs[:, 0], kind="stable")]
    offsets = np.searchsorted(arcs[:, 0], np.arange(len(nodes) + 1))
    arcs = _tidy(arcs, offsets, cost, np.sort(nodes) == fresh.sum(), beam + _ROUNDING)
    # Where arcs tie, as homophones may, a lattice takes the first. So put the search's own first.
    arcs = arcs[np.argsort(cost[arcs[:, 2]], kind="stable")]

    # The links of the segments that are left, each segment's in order of time.
    used, arcs[:, 2] = np.unique(arcs[:, 2], return_inverse=True)
    sizes = np.diff(trace_end, prepend=0)[used]
    shift = np.repeat(trace_end[used] - 1 + np.cumsum(sizes) - sizes, sizes)
    links = trace[shift - np.arange(len(shift))]
    return _with_pauses(arcs, ending[used], links, sizes, states, graph, frames, frame_shift), beam


def _with_pauses(
    arcs: np.ndarray,
    ending: np.ndarray,
    links: np.ndarray,
    sizes: np.ndarray,
    states: StateLattice,
    graph: DecodingGraph,
    frames: np.ndarray,
    frame_shift: float,
) -> Lattice:
    """Step 3, from arcs (src, dst, segment). Segment k has ending[k], and sizes[k] of `links`."""
    vocabulary, segment, count = graph.vocabulary, arcs[:, 2], len(sizes)
    owner, starts = np.repeat(np.arange(count), sizes), np.cumsum(sizes) - sizes
    arc, frame = states.arc[links], states.frame[links]
    real = arc >= 0
    weight = np.where(real, graph.graph.weight[arc], 0.0)
    if states.complete:
        weight[~real] = graph.graph.final[states.state[links[~real]]]
    lm, first_frame = np.bincount(owner, weight), frame[starts]

    # A word lasts until the last frame of its last phone.
    enters = real & graph.enters[arc]
    entered = np.cumsum(enters)
    entered -= (entered - enters)[starts][owner]
    timed = real & (graph.graph.label[arc] >= 0)
    labels, frame, owner = graph.graph.label[arc[timed]], frame[timed], owner[timed]
    spoken = (entered[timed] <= vocabulary.word_lengths[ending][owner]) & (graph.phones[labels] > 0)
    bounds = np.searchsorted(owner, np.arange(count + 1))
    middle = bounds[:-1].copy()
    np.maximum.at(middle, owner[spoken], np.flatnonzero(spoken) + 1)
    edges = np.append(np.stack([bounds[:-1], middle], axis=1), len(labels))
    part = np.repeat(np.arange(2 * count), np.diff(edges))
    acoustic = np.bincount(part, frames[frame, labels], 2 * count)
    alignments = [labels[a:b] for a, b in pairwise(edges.tolist())]

    # Parts 2 k and 2 k + 1 are the word of segment k and the pause after it. Words that the same
    # pause follows into the same state share one arc for it.
    speech, pause = np.diff(edges).reshape(-1, 2)[segment].T
    (split,) = np.nonzero((speech > 0) & (pause > 0))
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(p.tobytes(), k) for k, p in enumerate(alignments[1::2])])
    keys = arcs[split, 1] * count + kind[segment[split]]
    _, first, between = np.unique(keys, return_index=True, return_inverse=True)
    shared, end = split[first], int(arcs[:, 1].max())
    tails = np.append(arcs[:, 0], end + 1 + np.arange(len(shared)))
    heads = np.append(arcs[:, 1], arcs[shared, 1])
    heads[split] = end + 1 + between
    parts = np.append(2 * segment + (speech == 0), 2 * segment[shared] + 1)
    times = np.full(end + 1 + len(shared), len(frames))
    times[tails] = np.append(first_frame[segment], (first_frame[segment] + speech)[shared])
    said = np.where(parts % 2, 0, ending[parts // 2] // 2)
    return Lattice.from_arcs(
        tails,
        heads,
        [vocabulary.pronunciations[p][0] for p in said.tolist()],
        acoustic[parts],
        np.append(lm[segment], np.zeros(len(shared))),
        {end: 0.0},
        times=times * frame_shift,
        alignments=[alignments[p] for p in parts.tolist()],
    )


@kernel
def _cut(
    offsets: np.ndarray,
    dst: np.ndarray,
    slack: np.ndarray,
    excess: np.ndarray,
    enters: np.ndarray,
    endings: np.ndarray,
    lengths: np.ndarray,
    beam: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best path for each ending between each two cuts, if it lies within the beam.

    A cut is a node at which a word begins, with that word's ending if it has been passed already.
    From each cut, a Viterbi search runs over items: (node, this word's ending, the next word's
    ending, phones entered). Ending -1 is one not seen yet; cut -1 is the end of the lattice.

    Returns:
        segments: [N, 4], each (from cut, to cut, ending, where its links stop in `trace`).
        cost: [N], their slack.
        trace: the links of each segment, last first.
    """
    last = len(offsets) - 1
    # The cuts and the items of a node are chains: each holds the index of the one before.
    newest_cut, newest_item = np.full(last + 1, -1), np.full(last + 1, -1)
    newest_cut[0] = 0
    cuts = [(-1, -1)]
    items, costs = [(0, 0, 0, 0, 0, 0)], [0.0]
    segments, segment_costs, trace = [(0, 0, 0, 0)], [0.0], [0]
    for origin in range(last):
        cut = newest_cut[origin]
        while cut >= 0:
            items.clear()
            costs.clear()
            items.append((cuts[cut][0], -1, 0, -1, -1, -1))
            costs.append(0.0)
            newest_item[origin], node, furthest = 0, origin, origin
            while node <= furthest:
                item, newest_item[node] = newest_item[node], -1
                while item >= 0:
                    ending, following, count, _, _, sibling = items[item]
                    word_is_over, next_begins = ending >= 0 and count == lengths[ending], False
                    for link in range(offsets[node], offsets[node + 1] if node < last else 0):
                        if costs[item] + excess[link] > beam:
                            continue
                        if enters[link] and word_is_over:
                            next_begins = True
                            continue
                        if item == 0 and cut > 0 and not enters[link]:
                            continue
                        now, then, entered = ending, following, count + enters[link]
                        if endings[link] >= 0:
                            now, then = (endings[link], -1) if now < 0 else (now, endings[link])
                        cost, rival = costs[item] + slack[link], newest_item[dst[link]]
                        while rival >= 0:
                            known = items[rival]
                            if known[0] == now and known[1] == then and known[2] == entered:
                                break
                            rival = known[5]
                        if rival < 0:
                            items.append((now, then, entered, item, link, newest_item[dst[link]]))
                            costs.append(cost)
                            newest_item[dst[link]] = len(items) - 1
                            furthest = max(furthest, dst[link])
                        elif cost < costs[rival]:
                            items[rival] = (now, then, entered, item, link, items[rival][5])
                            costs[rival] = cost
                    if next_begins or node == last:
                        target = newest_cut[node]
                        while target >= 0 and cuts[target][0] != following:
                            target = cuts[target][1]
                        if target < 0 and node < last:
                            cuts.append((following, newest_cut[node]))
                            target = newest_cut[node] = len(cuts) - 1
                        step = item
                        while step > 0:
                            trace.append(items[step][4])
                            step = items[step][3]
                        # A search that was cut short may end inside a word, which is then none.
                        segments.append((cut, target, max(ending, 0), len(trace) - 1))
                        segment_costs.append(costs[item])
                    item = sibling
                node += 1
            cut = cuts[cut][1]
    return np.array(segments)[1:], np.array(segment_costs)[1:], np.array(trace)[1:]


@kernel
def _disambiguate(
    offsets: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    cost: np.ndarray,
    beam: float,
    max_subsets: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best path of each word sequence within the beam, from a graph in topological order.

    A subset stands for the word sequences that lead to the same nodes with the same relative
    costs; a member is one of those nodes. Subsets are expanded best first.

    Returns:
        arcs: [N, 3], each (from member, to member, the input arc), from member 0.
        nodes: the node of each member.
        beam: narrower than given if `max_subsets` was reached.
    """
    last = len(offsets) - 1
    rest = np.full(last + 2, np.inf)  # An arc to node -1 is a dead end.
    rest[last] = 0.0
    for node in range(last - 1, -1, -1):
        for a in range(offsets[node], offsets[node + 1]):
            rest[node] = min(rest[node], cost[a] + rest[dst[a]])

    nodes, residuals, bounds, so_far = [0], [0.0], [0, 1], [0.0]
    subsets, agenda, arcs = {0: 0}, [(0.0, 0)], [(0, 0, 0)]
    expanded = [False]
    newest = np.full(len(word), -1)  # Of each word, the head of its chain in `moves`.
    best = np.full(last + 2, np.inf)
    winner = np.zeros(last + 2, np.int64)
    moves, words, reached = [(0, 0, 0)], [0], [0]
    while agenda:
        excess, subset = heapq.heappop(agenda)
        if expanded[subset]:
            continue
        if len(so_far) > max_subsets and excess > 0:
            beam = excess
            break
        expanded[subset] = True
        moves.clear()
        words.clear()
        for member in range(bounds[subset], bounds[subset + 1]):
            node = nodes[member]
            for a in range(offsets[node], offsets[node + 1] if node < last else 0):
                if newest[word[a]] < 0:
                    words.append(word[a])
                moves.append((member, a, newest[word[a]]))
                newest[word[a]] = len(moves) - 1

        for w in words:
            reached.clear()
            move, newest[w], least = newest[w], -1, np.inf
            while move >= 0:
                member, a, older = moves[move]
                total = residuals[member] + cost[a] + rest[dst[a]]
                if total < best[dst[a]]:
                    if best[dst[a]] == np.inf:
                        reached.append(dst[a])
                    best[dst[a]], winner[dst[a]], least = total, move, min(least, total)
                move = older
            if excess + least <= beam:
                # Who belongs to a subset must not depend on the way to it, or few would merge.
                key = 0  # A hash of the members, in any order.
                for node in reached:
                    if best[node] - least <= beam:
                        key += _mix(_mix(node + 1) + int((best[node] - least) / _RESOLUTION + 0.5))
                target = subsets.setdefault(key, len(so_far))
                if target == len(so_far):
                    for node in reached:
                        if best[node] - least <= beam:
                            nodes.append(node)
                            residuals.append(best[node] - least - rest[node])
                    bounds.append(len(nodes))
                    so_far.append(np.inf)
                    expanded.append(False)
                if excess + least < so_far[target]:
                    so_far[target] = excess + least
                    heapq.heappush(agenda, (so_far[target], target))
                for member in range(bounds[target], bounds[target + 1]):
                    if excess + best[nodes[member]] <= beam:
                        move = winner[nodes[member]]
                        arcs.append((moves[move][0], member, moves[move][1]))
            for node in reached:
                best[node] = np.inf
    return np.array(arcs)[1:], np.array(nodes), beam


@kernel
def _tidy(
    arcs: np.ndarray, offsets: np.ndarray, cost: np.ndarray, last: np.ndarray, beam: float
) -> np.ndarray:
    """Drop the arcs on no path within the beam, and merge states that have the same future.

    Args:
        arcs: [N, 3], each (src, dst, input arc), in order of `src`, which is topological.
        last: [S], true for the final states. They become state S.
    """
    before, after = np.full(len(last), np.inf), np.full(len(last), np.inf)
    before[0] = 0.0
    for a in range(len(arcs)):
        before[arcs[a, 1]] = min(before[arcs[a, 1]], before[arcs[a, 0]] + cost[arcs[a, 2]])
    merged, futures, kept = np.full(len(last), len(last)), {0: 0}, [(0, 0, 0)]
    for state in range(len(last) - 1, -1, -1):
        if last[state]:
            after[state] = 0.0
            continue
        key, size = 1, len(kept)
        for a in range(offsets[state], offsets[state + 1]):
            onward = cost[arcs[a, 2]] + after[arcs[a, 1]]
            if before[state] + onward <= beam:
                after[state] = min(after[state], onward)
                key += _mix(_mix(arcs[a, 2] + 1) + merged[arcs[a, 1]])
                kept.append((state, merged[arcs[a, 1]], arcs[a, 2]))
        merged[state] = futures.setdefault(key, state)
        while merged[state] != state and len(kept) > size:
            kept.pop()
    return np.array(kept)[1:]


@kernel
def _mix(value: int) -> int:
    """Scatter the bits of a 64-bit integer."""
    for _ in range(2):
        value = (value ^ (value >> 31 & 0x1FFFFFFFF)) * 0x2545F4914F6CDD1D
    return value ^ (value >> 32 & 0xFFFFFFFF)
