"""Frame-synchronous beam search, which leaves a lattice of graph states.

A token is a graph state at a frame, with the best score of any path into it. A link is a graph
arc between two tokens. Its *slack* is how far it falls short of the best path into the token
that it enters, so the slacks along a path add up to that path's distance from the best one.
"""

from dataclasses import dataclass

import numpy as np

from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel

# `level` says when the epsilon arcs of `dst` are due within a frame; it is -1 if there are none.
_ARC = np.dtype([("dst", "u4"), ("label", "u4"), ("weight", "f4"), ("level", "i4")])
_TOKEN = np.dtype([("score", "f8"), ("state", "u4"), ("frame", "i4")])
_LINK = np.dtype([("score", "f8"), ("src", "u4"), ("dst", "u4"), ("arc", "u4")], align=True)
_FIRST_CAPACITY = 1 << 19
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
        self.tokens = np.empty(_FIRST_CAPACITY, _TOKEN)
        self.links = np.empty(_FIRST_CAPACITY, _LINK)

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
        graph = self.graph
        self.tokens[0] = (0.0, graph.start, 0)
        frame, begin, num_tokens, num_links = -1, 0, 1, 0
        while True:
            queue = np.empty((len(self.tokens), 2), np.int32)
            frame, begin, num_tokens, num_links = _advance(
                graph.arcs, graph.offsets, graph.num_levels, frames,
                self.slots, self.tokens, self.links, queue,
                frame, begin, num_tokens, num_links,
                beam, *active, lattice_beam,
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
        rest = np.full(num_tokens, np.inf)
        rest[begin:] = 0.0
        excess = _sweep_back(self.tokens, self.links[:num_links], rest)
        kept = np.flatnonzero(rest <= beam)
        tokens, links = self.tokens[kept], self.links[np.flatnonzero(excess <= beam)]
        for end in ("src", "dst"):
            links[end] = np.searchsorted(kept, links[end])
        if num_links - len(links) < len(self.links) // 2:
            self.tokens = np.empty(2 * len(self.tokens), _TOKEN)
            self.links = np.empty(2 * len(self.links), _LINK)
        self.tokens[: len(tokens)], self.links[: len(links)] = tokens, links
        return len(tokens) - (num_tokens - begin), len(tokens), len(links)

    def _finish(
        self, begin: int, num_tokens: int, num_links: int, beam: float, max_links: int
    ) -> StateLattice:
        tokens, links = self.tokens[:num_tokens], self.links[:num_links]
        final = self.graph.final[tokens["state"][begin:]]
        complete = bool(final.max() > -np.inf)
        totals = tokens["score"][begin:] + (final if complete else 0.0)
        ending = totals.max() - totals + _TIE
        ending[totals.argmax()] = 0.0
        rest = np.append(np.full(begin, np.inf), ending)
        excess = np.append(_sweep_back(tokens, links, rest), ending)
        kept = np.flatnonzero(excess <= beam)
        if len(kept) > max_links:
            beam = max(float(np.partition(excess[kept], max_links)[max_links]) - _TIE, 0.0)
            kept = kept[excess[kept] <= beam]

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
            excess[kept[order]],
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
    queue: np.ndarray,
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
    """
    no_scores = np.zeros(frames.shape[1], np.float32)
    while frame < len(frames) and begin < num_tokens:
        scores, cutoff, width = no_scores, -np.inf, np.inf
        new_begin, new_tokens, new_links = num_tokens, num_tokens, num_links
        if frame < 0:
            new_begin, survivors, queued = 0, 0, 1
            queue[0, 0], queue[0, 1] = 0, 0
        else:
            scores = frames[frame]
            survivors, width = _select(
                tokens, begin, num_tokens, beam, min_active, max_active, queue
            )
            queued = survivors
            if frame == len(frames) - 1:
                width = np.inf  # A path that can end may be far behind one that cannot.

        # Level -1 takes the frame; each later level takes the epsilon arcs of one depth.
        for level in range(-1, num_levels):
            free = 0 if level < 0 else 1
            for place in range(survivors * free, queued):
                if queue[place, 1] != level or (frame < 0 and level < 0):
                    continue
                src = queue[place, 0]
                so_far, group = tokens[src].score, 2 * tokens[src].state + free
                if free and so_far < cutoff:
                    continue
                first, end = offsets[group], offsets[group + 1]
                if max(new_links, new_tokens, queued) + (end - first) > len(links):
                    return frame, begin, num_tokens, num_links
                for a in range(first, end):
                    arc = arcs[np.uint32(a)]
                    score = so_far + arc.weight + scores[arc.label]
                    if score <= cutoff:
                        continue
                    cutoff = max(cutoff, score - width)
                    dst = slots[arc.dst]
                    if not (new_begin <= dst < new_tokens and tokens[dst].state == arc.dst):
                        dst = slots[arc.dst] = np.uint32(new_tokens)
                        new_tokens += 1
                        token = tokens[dst]
                        token.score, token.state, token.frame = score, arc.dst, frame + 1
                        if arc.level >= 0:
                            queue[queued, 0], queue[queued, 1] = dst, arc.level
                            queued += 1
                    elif score > tokens[dst].score:
                        tokens[dst].score = score
                    else:
                        score -= _TIE
                        if score < tokens[dst].score - lattice_beam:
                            continue
                    link = links[np.uint32(new_links)]
                    link.score, link.src, link.dst, link.arc = score, src, dst, a
                    new_links += 1
        frame, begin, num_tokens, num_links = frame + 1, new_begin, new_tokens, new_links
    return frame, begin, num_tokens, num_links


@kernel
def _select(
    tokens: np.ndarray,
    begin: int,
    end: int,
    beam: float,
    min_active: int,
    max_active: int,
    queue: np.ndarray,
) -> tuple[int, float]:
    """Queue the tokens that survive, the best first. Returns their number and the beam in force.

    Where a limit on their number decides, a histogram of the scores stands in for a sort.
    """
    best, high, low = begin, -np.inf, np.inf
    for i in range(begin, end):
        low = min(low, tokens[i].score)
        if tokens[i].score > high:
            best, high = i, tokens[i].score
    within = 0
    for i in range(begin, end):
        within += tokens[i].score >= high - beam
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

    queue[0, 0], queue[0, 1] = best, -1
    count = 1
    for i in range(begin, end):
        gap = high - tokens[i].score
        if i == best or gap > span or int(gap * per_nat) > last_bin:
            continue
        if int(gap * per_nat) == last_bin:
            if spare == 0:
                continue
            spare -= 1
        queue[count, 0], queue[count, 1] = i, -1
        count += 1
    return count, np.inf if count < min_active else width


@kernel
def _sweep_back(tokens: np.ndarray, links: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The least slack from each link to the end. Fills in that of each token, `rest`."""
    excess = np.empty(len(links))
    for i in range(len(links) - 1, -1, -1):
        link = links[i]
        excess[i] = rest[link.dst] + (tokens[link.dst].score - link.score)
        rest[link.src] = min(rest[link.src], excess[i])
    return excess
