"""Frame-synchronous beam search, which leaves a lattice of graph states.

A token is a graph state at a frame, with the best score of any path into it. A link is a graph
arc between two tokens. Its *slack* is how far it falls short of the best path into the token
that it enters, so the slacks along a path add up to that path's distance from the best one.

The kernels write an entry first and keep it by `count += int(test)`, because the processor could
not predict a branch on such a test.
"""

from dataclasses import dataclass

import numpy as np

from icefall_ts.decode.prefetch import prefetch
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel

# `level` says when the epsilon arcs of `dst` are due within a frame; it is -1 if there are none.
_ARC = np.dtype([("dst", "u4"), ("label", "u4"), ("weight", "f4"), ("level", "i4")])
_TOKEN = np.dtype([("score", "f8"), ("state", "u4"), ("frame", "i4")])
_LINK = np.dtype([("score", "f8"), ("src", "u4"), ("dst", "u4"), ("arc", "u4"), ("level", "i4")])
_FIRST_CAPACITY = 1 << 21
_AHEAD = 16  # How many items before its use a piece of the graph is fetched into the cache.
_BINS = 256
# Taken from a link that only equals the best so far: each token has one link without slack.
_TIE = 1e-7


@dataclass(frozen=True)
class SearchGraph:
    """A graph laid out for the search, with its weights scaled.

    Attributes:
        arcs: [A] records, in order of source state, labelled arcs before epsilon arcs. An
            epsilon arc has the label `num_labels`.
        offsets: [2 S + 1]; state s has labelled arcs from offsets[2 s], and epsilon arcs from
            offsets[2 s + 1] to offsets[2 s + 2].
        origin: [A], the index of each arc in the `Graph`.
        final: [S].
    """

    arcs: np.ndarray
    offsets: np.ndarray
    origin: np.ndarray
    final: np.ndarray
    start: int
    num_levels: int

    @classmethod
    def of(
        cls, graph: Graph, num_labels: int, weight: np.ndarray, final: np.ndarray
    ) -> "SearchGraph":
        """Lay out `graph` with other arc weights [A] and final weights [S]."""
        free = graph.label == EPSILON
        group = 2 * graph.src.astype(np.int64) + free
        origin = np.argsort(group, kind="stable").astype(np.int32)
        sizes = np.bincount(group, minlength=2 * graph.num_states)
        level = np.where(sizes[1::2] > 0, graph.epsilon_depth, -1)
        arcs = np.empty(graph.num_arcs, _ARC)
        arcs["dst"], arcs["level"] = graph.dst[origin], level[graph.dst[origin]]
        arcs["label"] = np.where(free, num_labels, graph.label)[origin]
        arcs["weight"] = weight[origin]
        offsets = np.append(0, np.cumsum(sizes)).astype(np.uint32)
        return cls(arcs, offsets, origin, final, graph.start, int(level.max()) + 1)


@dataclass(frozen=True)
class StateLattice:
    """The links that lie within `beam` of the best path. Nodes are in topological order.

    Attributes:
        src, dst, slack: [N], in order of `src`. Paths lead from node 0 to the last node.
        arc: [N], the `Graph` arc of each link, or -1 on a link into the last node.
        frame, state: [N], of the token that each link leaves.
        excess: [N], the least slack of a path through each link.
        complete: whether the paths end in final states, not just where the frames ran out.
    """

    src: np.ndarray
    dst: np.ndarray
    slack: np.ndarray
    arc: np.ndarray
    frame: np.ndarray
    state: np.ndarray
    excess: np.ndarray
    beam: float
    complete: bool


class TokenPasser:
    """The working memory of one thread, which it keeps from one utterance to the next."""

    def __init__(self, graph: SearchGraph) -> None:
        self.graph = graph
        self.slots = np.zeros(len(graph.final), np.uint32)
        self.due = np.zeros((len(graph.final) + _AHEAD + 1, 3), np.uint32)
        self.later = np.zeros((len(graph.final) + 1, 2), np.int32)
        self._allocate(_FIRST_CAPACITY)

    def _allocate(self, capacity: int) -> None:
        self.tokens, self.links = np.empty(capacity, _TOKEN), np.empty(capacity, _LINK)
        self.rest = np.empty(capacity)

    def search(
        self,
        frames: np.ndarray,
        beam: float,
        active: tuple[int, int],
        lattice_beam: float,
        max_links: int,
    ) -> StateLattice | None:
        """Search scaled scores [T, labels + 1], whose last column is zero.

        Returns None if no path takes every frame. The lattice beam narrows until at most
        `max_links` links, or those of the best path, are left.
        """
        graph, (min_active, max_active) = self.graph, active
        self.tokens[0] = (0.0, graph.start, 0)
        frame, begin, num_tokens, num_links = -1, 0, 1, 0
        while True:
            frame, begin, num_tokens, num_links = _advance(
                graph.arcs, graph.offsets, graph.num_levels, frames,
                self.slots, self.tokens, self.links, self.due, self.later,
                frame, begin, num_tokens, num_links,
                beam, min_active, max_active, lattice_beam,
            )  # fmt: skip
            if begin == num_tokens:
                return None
            if frame == len(frames):
                return self._finish(begin, num_tokens, num_links, lattice_beam, max_links)
            begin, num_tokens, num_links = self._make_room(
                begin, num_tokens, num_links, lattice_beam
            )

    def _make_room(
        self, begin: int, num_tokens: int, num_links: int, beam: float
    ) -> tuple[int, int, int]:
        """Drop what lies beyond `beam` of every live token, and grow if that frees little."""
        rest = self.rest[:num_tokens]
        rest[:begin], rest[begin:] = np.inf, 0.0
        kept, _ = _sweep_back(self.tokens, self.links[:num_links], rest, beam)
        tokens_left, links_left = _compact(self.tokens, self.links, rest, kept), len(kept)
        if num_links - links_left < len(self.links) // 2:
            tokens, links = self.tokens[:tokens_left], self.links[:links_left]
            self._allocate(2 * len(self.links))
            self.tokens[:tokens_left], self.links[:links_left] = tokens, links
        return tokens_left - (num_tokens - begin), tokens_left, links_left

    def _finish(
        self, begin: int, num_tokens: int, num_links: int, beam: float, max_links: int
    ) -> StateLattice:
        tokens, links = self.tokens[:num_tokens], self.links[:num_links]
        final = self.graph.final[tokens["state"][begin:]]
        complete = bool(final.max() > -np.inf)
        totals = tokens["score"][begin:] + (final if complete else 0.0)
        ending = totals.max() - totals + _TIE
        ending[totals.argmax()] = 0.0
        rest = self.rest[:num_tokens]
        rest[:begin], rest[begin:] = np.inf, ending
        kept, excess = _sweep_back(tokens, links, rest, beam)
        (ends,) = np.nonzero(ending <= beam)
        kept, excess = np.append(kept, num_links + ends), np.append(excess, ending[ends])
        if len(kept) > max_links:
            beam = max(float(np.partition(excess, max_links)[max_links]) - _TIE, 0.0)
            kept, excess = kept[excess <= beam], excess[excess <= beam]

        links, ends = links[kept[kept < num_links]], kept[kept >= num_links] - num_links
        src = np.append(links["src"], begin + ends)
        dst = np.append(links["dst"], np.full(len(ends), num_tokens))
        slack = np.append(tokens["score"][links["dst"]] - links["score"], ending[ends])
        arc = np.append(self.graph.origin[links["arc"]], np.full(len(ends), -1))
        # Links into a token were made before those out of it, so first use sorts the tokens.
        used, first_use = np.unique(np.append(src, num_tokens), return_index=True)
        node = np.empty(num_tokens + 1, np.int64)
        node[used[np.argsort(first_use)]] = np.arange(len(used))
        order = np.argsort(node[src], kind="stable")
        left = tokens[src[order]]
        return StateLattice(
            node[src[order]],
            node[dst[order]],
            slack[order],
            arc[order],
            left["frame"],
            left["state"],
            excess[order],
            beam,
            complete,
        )


@kernel
def _advance(
    arcs: np.ndarray,
    offsets: np.ndarray,
    num_levels: int,
    frames: np.ndarray,
    slots: np.ndarray,
    tokens: np.ndarray,
    links: np.ndarray,
    due: np.ndarray,
    later: np.ndarray,
    frame: int,
    begin: int,
    num_tokens: int,
    num_links: int,
    beam: float,
    min_active: int,
    max_active: int,
    lattice_beam: float,
) -> tuple[int, int, int, int]:
    """Take frames until they end, no token is left, or `tokens` or `links` is full.

    The live tokens are those from `begin` on. Frame -1 stands for the epsilon arcs that leave
    the start state. slots[s] is the token of state s, if that token is live and agrees.
    Scratch space: `due` has rows (token, first arc, end of arcs), `later` rows (token, level).
    """
    no_scores = np.zeros(frames.shape[1], np.float32)
    while frame < len(frames) and begin < num_tokens:
        scores, cutoff, width = no_scores, -np.inf, np.inf
        new_begin, new_tokens, new_links, waiting = num_tokens, num_tokens, num_links, 0
        if frame < 0:
            new_begin, count = 0, 0
            later[0, 0], later[0, 1], waiting = 0, 0, 1
        else:
            scores = frames[frame]
            count, width = _select(tokens, begin, num_tokens, beam, min_active, max_active, due)
            if frame == len(frames) - 1:
                width = np.inf  # A path that can end may be far behind one that cannot.

        # Level -1 takes the frame; each later level takes the epsilon arcs of one depth.
        for level in range(-1, num_levels):
            if level >= 0:
                count = 0
                for i in range(waiting):
                    due[count, 0] = later[i, 0]
                    count += int((later[i, 1] == level) & (tokens[later[i, 0]].score >= cutoff))
            room = max(new_links, new_tokens) + _AHEAD
            for i in range(count):
                group = 2 * tokens[due[i, 0]].state + (1 if level >= 0 else 0)
                due[i, 1], due[i, 2] = offsets[np.uint32(group)], offsets[np.uint32(group + 1)]
                room += due[i, 2] - due[i, 1]
            if room > len(links):
                return frame, begin, num_tokens, num_links
            end, cutoff = _extend(arcs, scores, tokens, due, count, links, new_links, cutoff, width)

            for i in range(new_links, end):
                prefetch(slots, links[np.uint32(i + _AHEAD)].dst)
                link = links[np.uint32(i)]
                score, state = link.score, link.dst
                if score <= cutoff:
                    continue
                dst = slots[state]
                if not (new_begin <= dst < new_tokens and tokens[dst].state == state):
                    dst = slots[state] = np.uint32(new_tokens)
                    token = tokens[dst]
                    token.score, token.state, token.frame = score, state, frame + 1
                    later[np.uint32(waiting), 0], later[np.uint32(waiting), 1] = dst, link.level
                    new_tokens, waiting = new_tokens + 1, waiting + int(link.level >= 0)
                else:
                    best = tokens[dst].score
                    tokens[dst].score = max(best, score)
                    score -= _TIE if score <= best else 0.0
                kept = links[np.uint32(new_links)]
                kept.score, kept.src, kept.dst, kept.arc = score, link.src, dst, link.arc
                new_links += int(score >= tokens[dst].score - lattice_beam)
        frame, begin, num_tokens, num_links = frame + 1, new_begin, new_tokens, new_links
    return frame, begin, num_tokens, num_links


@kernel
def _extend(
    arcs: np.ndarray,
    scores: np.ndarray,
    tokens: np.ndarray,
    due: np.ndarray,
    count: int,
    links: np.ndarray,
    end: int,
    cutoff: float,
    width: float,
) -> tuple[int, float]:
    """Append a link, with a state for its `dst`, for each arc that is due and beats the cutoff.

    Returns where they end, and the cutoff, which rises to `width` below the best.
    """
    for i in range(count):
        prefetch(arcs, due[np.uint32(i + _AHEAD), 1])
        src = due[i, 0]
        so_far, best = tokens[src].score, -np.inf
        for a in range(due[i, 1], due[i, 2]):
            arc, link = arcs[np.uint32(a)], links[np.uint32(end)]
            score = so_far + arc.weight + scores[arc.label]
            link.score, link.src, link.dst, link.arc, link.level = score, src, arc.dst, a, arc.level
            end += int(score > cutoff)
            best = max(best, score)
        cutoff = max(cutoff, best - width)
    return end, cutoff


@kernel
def _select(
    tokens: np.ndarray,
    begin: int,
    end: int,
    beam: float,
    min_active: int,
    max_active: int,
    due: np.ndarray,
) -> tuple[int, float]:
    """List the tokens that survive, the best first. Returns their number and the beam in force.

    Where a limit on their number decides, a histogram of the scores stands in for a sort.
    """
    best, high, low = begin, -np.inf, np.inf
    for i in range(begin, end):
        low = min(low, tokens[i].score)
        if tokens[i].score > high:
            best, high = i, tokens[i].score
    within = 0
    for i in range(begin, end):
        within += int(tokens[i].score >= high - beam)
    wanted = min(max(within, min_active), max_active, end - begin)

    span = high - low if wanted > within else min(high - low, beam)
    per_nat = (_BINS - 1) / max(span, 1e-6)
    last_bin, spare, width = _BINS, 0, beam
    if wanted != within:
        counts = np.zeros(_BINS, np.int64)
        for i in range(begin, end):
            if i != best and high - tokens[i].score <= span:
                counts[int((high - tokens[i].score) * per_nat)] += 1
        last_bin, spare = 0, wanted - 1
        while last_bin < _BINS - 1 and counts[last_bin] < spare:
            spare -= counts[last_bin]
            last_bin += 1
        width = (last_bin + 1) / per_nat + 0.5

    due[0, 0], count = best, 1
    for i in range(begin, end):
        gap = high - tokens[np.uint32(i)].score
        own_bin = int(min(gap, span) * per_nat)
        keep = (i != best) & (gap <= span) & (own_bin <= last_bin)
        if own_bin == last_bin and keep:
            keep, spare = spare > 0, spare - 1
        due[np.uint32(count), 0] = i
        count += int(keep)
    return count, np.inf if count < min_active else width


@kernel
def _sweep_back(
    tokens: np.ndarray, links: np.ndarray, rest: np.ndarray, beam: float
) -> tuple[np.ndarray, np.ndarray]:
    """The links within the beam, and the least slack from each to the end.

    That of each token is `rest`, which comes with those of the last frame and is filled in.
    """
    kept, excess, first = np.empty(len(links), np.int64), np.empty(len(links)), len(links)
    for i in range(len(links) - 1, -1, -1):
        link = links[np.uint32(i)]
        if rest[link.dst] <= beam:
            slack = rest[link.dst] + (tokens[link.dst].score - link.score)
            if slack <= beam:
                first -= 1
                kept[first], excess[first], rest[link.src] = i, slack, min(rest[link.src], slack)
    return kept[first:], excess[first:]


@kernel
def _compact(tokens: np.ndarray, links: np.ndarray, rest: np.ndarray, kept: np.ndarray) -> int:
    """Move what `_sweep_back` kept to the front, and count the tokens. Spoils `rest`."""
    count = 0
    for i in range(len(rest)):
        if rest[i] < np.inf:
            tokens[count], rest[i] = tokens[i], count
            count += 1
    for i in range(len(kept)):
        links[i] = links[kept[i]]
        links[i].src, links[i].dst = rest[links[i].src], rest[links[i].dst]
    return count
