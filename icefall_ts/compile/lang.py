"""An icefall lang directory, read without k2."""

import copy
import re
import shlex
from functools import cached_property
from pathlib import Path

import numpy as np

from icefall_ts.engine import structure
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.openfst import Fst, read_fst
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.tensors import read_tensors

_DISAMBIGUATION = re.compile(r"#\d+")


def read_tokens(path: PathLike) -> tuple[str, ...]:
    """The symbol of each id of a tokens.txt, without disambiguation symbols."""
    token_ids = read_symbols(path)
    real = {i: s for s, i in token_ids.items() if not _DISAMBIGUATION.fullmatch(s)}
    if not 0 < max(real, default=0) < 2 * len(token_ids) + 1000:
        raise InputError(f"{path}: token ids must count up from 0")
    return tuple(real.get(i, f"<unused {i}>") for i in range(max(real) + 1))


class Lang:
    """The tables, lexicon transducer and token LM of a lang directory. It is never written to.

    Attributes:
        tokens: The symbol of each token id, without disambiguation symbols.
        words: The id of each word.
    """

    def __init__(self, lang_dir: PathLike) -> None:
        self.path = Path(lang_dir)
        if not self.path.is_dir():
            raise InputError(f"{lang_dir}: no such lang directory; `icefall-ts lang` builds one")
        self._token_ids = read_symbols(self.path / "tokens.txt")
        self.words = read_symbols(self.path / "words.txt")
        self.tokens = read_tokens(self.path / "tokens.txt")

    @cached_property
    def token_lm(self) -> Graph:
        """P.fst.txt over token ids, with its back-off arcs as epsilon arcs."""
        path = self.path / "P.fst.txt"
        if not path.exists():
            raise InputError(
                f"{path}: no such file. LF-MMI needs this n-gram of tokens; make it by `icefall-ts "
                f"lang lm {shlex.quote(str(self.path))} --text TRANSCRIPTS`, from the training "
                "transcripts, one a line. TokenKLLoss needs none"
            )
        fst = read_fst(path)
        if fst.ilabel.max(initial=0) > max(self._token_ids.values()):
            raise InputError(f"{path}: label {fst.ilabel.max()} is not in tokens.txt")
        free = (fst.ilabel == 0) | (fst.ilabel >= self._token_ids.get("#0", len(self.tokens)))
        if structure.depths(fst.src[free], fst.dst[free], len(fst.final_cost)).min() < 0:
            raise InputError(f"{path}: its back-off arcs form a cycle")
        label = np.where(free, EPSILON, fst.ilabel)
        return Graph(fst.src, fst.dst, label, -fst.cost, -fst.final_cost, fst.start)

    @cached_property
    def transducer(self) -> Fst:
        """L.pt: token ids in, word ids out, 0 for neither."""
        path = self.path / "L.pt"
        stored = read_tensors(path)
        try:
            arcs = stored["arcs"].numpy().astype(np.int32, casting="no").reshape(-1, 4)
            word = stored["aux_labels"].numpy().astype(np.int32).reshape(len(arcs))
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: not a lexicon saved as k2.Fsa.as_dict() with a tensor of aux_labels "
                f"({type(error).__name__})"
            ) from error
        src, dst, token, bits = np.ascontiguousarray(arcs.T)
        cost, states = -bits.view(np.float32).astype(np.float64), arcs[:, :2]
        if not len(arcs) or states.min() < 0 or states.max() > 2 * len(arcs) or token.min() < -1:
            raise InputError(f"{path}: damaged lexicon: a state or label is out of range")
        if token.max() >= len(self.tokens):
            raise InputError(f"{path}: token {token.max()} is not a real token of tokens.txt")
        final_cost, ends = np.full(states.max() + 1, np.inf), token == -1
        final_cost[src[ends]] = cost[ends]
        idle = (token == 0) & (word == 0)
        if structure.depths(src[idle], dst[idle], len(final_cost)).min() < 0:
            raise InputError(f"{path}: its epsilon arcs form a cycle")
        return Fst(src[~ends], dst[~ends], token[~ends], word[~ends], cost[~ends], final_cost, 0)

    def with_tokens_as_words(self, first_id: int) -> "Lang":
        """A copy whose lexicon also has a word for each token t, with the id `first_id` + t."""
        fst, tokens = self.transducer, np.arange(1, len(self.tokens), dtype=np.int32)
        between_words = np.full_like(tokens, fst.final_cost.argmin())
        extended = copy.copy(self)
        extended.transducer = Fst(
            np.append(fst.src, between_words),
            np.append(fst.dst, between_words),
            np.append(fst.ilabel, tokens),
            np.append(fst.olabel, first_id + tokens),
            np.append(fst.cost, np.zeros(len(tokens))),
            fst.final_cost,
            fst.start,
        )
        return extended
