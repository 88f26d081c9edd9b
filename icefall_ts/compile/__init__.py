"""From a lang directory to graphs."""

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.compile.expand import Expansion
from icefall_ts.compile.occupancy import state_occupancy
from icefall_ts.compile.prepare import grapheme_lexicon, prepare_bpe_lang, prepare_phone_lang
from icefall_ts.compile.token_lm import token_sequences, write_token_lm
from icefall_ts.compile.word_graph import WordGraph

__all__ = [
    "DecodingGraph",
    "Expansion",
    "MmiTrainingGraphCompiler",
    "WordGraph",
    "grapheme_lexicon",
    "prepare_bpe_lang",
    "prepare_phone_lang",
    "state_occupancy",
    "token_sequences",
    "write_token_lm",
]
