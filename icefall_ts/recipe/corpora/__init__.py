"""The corpora. Each is one function from a folder to a `Corpus`, with an entry in `CORPORA`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from icefall_ts.recipe.corpora import (
    ami,
    an4,
    kaldi,
    lhotse_cuts,
    mgb3,
    mini_librispeech,
    synthetic,
)
from icefall_ts.recipe.corpora.corpus import SPLITS, Corpus

__all__ = ["CORPORA", "SPLITS", "Corpus", "CorpusRecipe"]


@dataclass(frozen=True)
class CorpusRecipe:
    """How to get a corpus.

    Attributes:
        prepare: a function of the corpus's folder and the settings. A synthetic corpus is given
            an empty folder, to fill.
        defaults: the settings that differ from the general defaults.
        needs_scratch: whether `prepare` also takes a folder for the audio that it makes.
    """

    title: str
    prepare: Callable[..., Corpus]
    defaults: Mapping[str, Any] = field(default_factory=dict)
    synthetic: bool = False
    needs_scratch: bool = False


CORPORA = {
    "ami": CorpusRecipe("AMI, individual headsets", ami.prepare_ami, ami.DEFAULTS),
    "an4": CorpusRecipe("CMU AN4", an4.prepare_an4, an4.DEFAULTS),
    "kaldi": CorpusRecipe("Kaldi data directories", kaldi.prepare_kaldi, needs_scratch=True),
    "lhotse": CorpusRecipe(
        "lhotse cuts", lhotse_cuts.prepare_lhotse, lhotse_cuts.DEFAULTS, needs_scratch=True
    ),
    "mgb3": CorpusRecipe("MGB-3, English", mgb3.prepare_mgb3, mgb3.DEFAULTS, needs_scratch=True),
    "mini_librispeech": CorpusRecipe(
        "Mini LibriSpeech", mini_librispeech.prepare_mini_librispeech, mini_librispeech.DEFAULTS
    ),
    "synthetic": CorpusRecipe(
        "Synthetic speech from eSpeak NG", synthetic.prepare_synthetic, synthetic=True
    ),
}
