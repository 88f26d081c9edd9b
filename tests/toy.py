"""A language small enough that all its paths can be listed."""

import numpy as np

from icefall_ts.compile import prepare_phone_lang
from icefall_ts.trees.tree import TreeBuilder

NUM_STATES = {"ctc": 1, "chain": 2, "three-state": 3}
TOKENS = ("<eps>", "A", "B", "SIL", "SPN")
PRONUNCIATIONS = {"X": ["A B", "A"], "Y": ["B"], "Z": ["A A"]}

# A trigram with back-off (label 5 is #0) that, like icefall's, never saw the unknown word's SPN.
TOKEN_LM = """\
1 2 1 1 0.9
1 4 3 3 0.7
1 0 5 0 1.1
0 2 1 1 1.2
0 3 2 2 1.0
0 4 3 3 1.6
0 1.7
2 5 2 2 0.4
2 2 1 1 1.9
2 0 5 0 0.8
3 0 5 0 0.2
3 0.9
4 2 1 1 0.6
4 0 5 0 0.5
4 0.3
5 2 1 1 0.5
5 3 5 0 0.6
"""


def write_toy_lang(folder):
    lexicon = folder / "source.txt"
    lexicon.write_text("".join(f"{w} {p}\n" for w, ps in PRONUNCIATIONS.items() for p in ps))
    prepare_phone_lang(folder / "lang", lexicon)
    (folder / "lang" / "P.fst.txt").write_text(TOKEN_LM)
    return folder / "lang"


def random_tree(topology, width, seed):
    """Asks one random question about each neighbour of each phone and state."""
    rng = np.random.default_rng(seed)
    builder = TreeBuilder(TOKENS, width, NUM_STATES[topology])
    slots = [builder.root(p, s) for p in range(1, len(TOKENS)) for s in range(NUM_STATES[topology])]
    for side in range(width - 1):
        asked = [builder.ask(slot, side, rng.random(len(TOKENS)) < 0.5) for slot in slots]
        slots = [slot for pair in asked for slot in pair]
    for slot, leaf in zip(slots, rng.permutation(len(slots))):
        builder.answer(slot, int(leaf))
    return builder.finish(len(slots))
