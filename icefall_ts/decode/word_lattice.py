"""From a lattice of graph states to a lattice of words, in three steps.

1. `word_segments` cuts the paths where words begin.
2. `determinise` keeps the best path of each word sequence.
3. Each word is parted from the pause, of silence or blanks, that follows it.

    T  frames of the utterance      L  labels of the graph
    A  arcs after step 2            K  segments on those arcs
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.determinise import SegmentArcs, determinise
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.token_passing import StateLattice
from icefall_ts.decode.word_segments import Segments, word_segments


@dataclass(frozen=True)
class _Parts:
    """The two parts of each segment: part 2 k is the word of segment k, and 2 k + 1 its pause.

    Attributes:
        lm, first_frame: [K], of the whole segment.
        words: [2 K], "" for a pause.
        acoustic, num_frames: [2 K]. Either part may have no frames.
        alignments: [2 K], the label of each frame.
    """

    lm: np.ndarray
    first_frame: np.ndarray
    words: list[str]
    acoustic: np.ndarray
    num_frames: np.ndarray
    alignments: list[np.ndarray]


def word_lattice(
    states: StateLattice,
    graph: DecodingGraph,
    frames: np.ndarray,
    frame_shift: float,
    max_subsets: int,
    keep_pronunciations: bool = False,
) -> tuple[Lattice, float]:
    """The word lattice, and the beam within which it holds every word sequence of `states`.

    Args:
        frames: [T, L], unscaled.
        max_subsets: the limit of step 2. Reaching it narrows the beam.
        keep_pronunciations: whether the pronunciations of a word count as different words.
    """
    segments = word_segments(states, graph)
    pronunciations, words = segments.ending // 2, graph.vocabulary.ending_words[segments.ending]
    arcs, beam = determinise(
        segments, pronunciations if keep_pronunciations else words, states.beam, max_subsets
    )
    # Where arcs tie, as homophones may, a lattice takes the first. So put the search's own first.
    arcs = arcs.take(np.argsort(segments.cost[arcs.segment], kind="stable"))
    used, renumbered = np.unique(arcs.segment, return_inverse=True)
    parts = _parts(segments, used, states, graph, frames)
    return _with_pauses(arcs._replace(segment=renumbered), parts, len(frames), frame_shift), beam


def _parts(
    segments: Segments,
    used: np.ndarray,
    states: StateLattice,
    graph: DecodingGraph,
    frames: np.ndarray,
) -> _Parts:
    """Read the scores and labels of the `used` [K] segments off their links."""
    vocabulary, ending, num_segments = graph.vocabulary, segments.ending[used], len(used)
    links, num_links = segments.links_of(used)
    first_link = np.cumsum(num_links) - num_links

    # These have an entry for each link. The links into the last node have no arc of the graph.
    segment = np.repeat(np.arange(num_segments), num_links)
    arc, frame = states.arc[links], states.frame[links]
    has_arc = arc >= 0
    weight = np.where(has_arc, graph.graph.weight[arc], 0.0)
    if states.complete:
        weight[~has_arc] = graph.graph.final[states.state[links[~has_arc]]]
    lm, first_frame = np.bincount(segment, weight), frame[first_link]
    enters = has_arc & graph.enters[arc]
    phones_before = np.append(0, np.cumsum(enters))
    phone_number = phones_before[1:] - phones_before[first_link][segment]  # From 1 in a segment.

    # From here on they have an entry for each link that takes a frame.
    takes_frame = has_arc & (graph.graph.label[arc] >= 0)
    label, frame = graph.graph.label[arc[takes_frame]], frame[takes_frame]
    segment, phone_number = segment[takes_frame], phone_number[takes_frame]
    in_word = (phone_number <= vocabulary.word_lengths[ending][segment]) & (graph.phones[label] > 0)

    # A word lasts until the last frame of its last phone.
    word_begin = np.searchsorted(segment, np.arange(num_segments))
    pause_begin = word_begin.copy()
    np.maximum.at(pause_begin, segment[in_word], np.flatnonzero(in_word) + 1)
    offsets = np.append(np.stack([word_begin, pause_begin], axis=1), len(label))
    num_frames = np.diff(offsets)
    part = np.repeat(np.arange(2 * num_segments), num_frames)
    words = [""] * (2 * num_segments)
    words[::2] = [vocabulary.pronunciations[index][0] for index in (ending // 2).tolist()]
    return _Parts(
        lm=lm,
        first_frame=first_frame,
        words=words,
        acoustic=np.bincount(part, frames[frame, label], 2 * num_segments),
        num_frames=num_frames,
        alignments=[label[begin:end] for begin, end in pairwise(offsets.tolist())],
    )


def _with_pauses(arcs: SegmentArcs, parts: _Parts, num_frames: int, frame_shift: float) -> Lattice:
    """Step 3. Words that the same pause follows into the same state share one arc for it."""
    word_part, pause_part = 2 * arcs.segment, 2 * arcs.segment + 1
    word_frames, pause_frames = parts.num_frames[word_part], parts.num_frames[pause_part]
    (has_both,) = np.nonzero((word_frames > 0) & (pause_frames > 0))

    # A pause is known by the first segment that has the same labels in its own.
    first_with: dict[bytes, int] = {}
    pauses = parts.alignments[1::2]
    pause_id = np.array([first_with.setdefault(p.tobytes(), k) for k, p in enumerate(pauses)])
    keys = arcs.dst[has_both] * len(pauses) + pause_id[arcs.segment[has_both]]
    _, first, shared_pause = np.unique(keys, return_index=True, return_inverse=True)
    before_pause = has_both[first]  # For each new arc of a pause, one arc that it follows.

    final = int(arcs.dst.max())
    pause_src = final + 1 + np.arange(len(before_pause))
    word_dst = arcs.dst.copy()
    word_dst[has_both] = pause_src[shared_pause]
    first_frame = parts.first_frame[arcs.segment]
    state_frames = np.full(final + 1 + len(before_pause), num_frames)
    state_frames[arcs.src] = first_frame
    state_frames[pause_src] = (first_frame + word_frames)[before_pause]

    part = np.append(np.where(word_frames > 0, word_part, pause_part), pause_part[before_pause])
    return Lattice.from_arcs(
        src=np.append(arcs.src, pause_src),
        dst=np.append(word_dst, arcs.dst[before_pause]),
        words=[parts.words[index] for index in part.tolist()],
        acoustic=parts.acoustic[part],
        lm=np.append(parts.lm[arcs.segment], np.zeros(len(before_pause))),
        finals={final: 0.0},
        times=state_frames * frame_shift,
        alignments=[parts.alignments[index] for index in part.tolist()],
    )
