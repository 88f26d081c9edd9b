"""The flags that a patched script gains. One that is not given stays out of `params`."""

import argparse
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from icefall_ts.errors import InputError

TOPOLOGIES = ("ctc", "chain", "three-state")
STOCK = "icefall-mmi"


@dataclass(frozen=True)
class Flag:
    """
    Attributes:
        default: what counts if the flag is not given.
        options: for argparse.
    """

    name: str
    meaning: str
    default: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return self.name.removeprefix("--").replace("-", "_")


def _number(name: str, meaning: str, default: Any = None, kind: type = float) -> Flag:
    return Flag(name, meaning, default, {"type": kind, "metavar": "N"})


def _choice(name: str, meaning: str, choices: Iterable[str], default: Any = None) -> Flag:
    return Flag(name, meaning, default, {"choices": tuple(choices)})


def _path(name: str, meaning: str, metavar: str = "FILE", many: bool = False) -> Flag:
    return Flag(name, meaning, None, {"metavar": metavar, "nargs": "+" if many else None})


_WEIGHTS = Flag(
    "--ensemble-weights",
    "one for each model of the ensemble; they are equal by default",
    options={"type": float, "nargs": "+", "metavar": "N"},
)
_RETIME = _choice(
    "--retime",
    "warp the ensemble to its first model's timing; by default only with the CTC topology",
    ("first", "none"),
)

TEACHING = (
    _path("--teachers", "the checkpoints to learn from", "CHECKPOINT", many=True),
    _path("--targets", "stored targets; with --teachers, those missing are made first", "DIR"),
    _number("--teacher-weight", "the KL's share of the loss; transcripts have the rest", 0.9),
    _number("--temperature", "softens teachers and student; stored targets bring their own", 1.75),
    _choice("--combine", "the teachers' posteriors", ("product", "sum"), "product"),
    _WEIGHTS,
)

MMI_TRAINING = (
    _choice(
        "--criterion",
        f"what learns from transcripts; {STOCK}, or mmi with a topology, tree or teacher",
        (STOCK, "mmi", "bmmi", "smbr"),
    ),
    _choice("--topology", "of a phone's HMM; by default the tree's, or else ctc", TOPOLOGIES),
    _path("--tree", "ties the states in context; `icefall-ts tree` grows one"),
    _path("--init-from", "start from this model, whatever its outputs", "CHECKPOINT"),
    _number("--boost", "of bmmi", 0.1),
    _number("--mmi-weight", "the share of MMI in smbr", 0.1),
    _number("--silence-scale", "multiplies the accuracy of silence in smbr", 1.0),
    _number("--leaky-hmm", "the denominator's probability of a jump to its start", 0.0),
    _number("--xent-weight", "of frame cross-entropy, as a regulariser", 0.0),
    _number(
        "--ctc-updates",
        "zipformer_mmi's first updates, by CTC; none with a topology, tree, teacher or --init-from",
        kind=int,
    ),
    _choice(
        "--valid-criterion",
        f"by default {STOCK}, as in a stock run, or mmi with a topology or tree",
        (STOCK, "mmi"),
    ),
    *TEACHING,
    _path("--teacher-trees", "for teachers that do not record theirs, or monophone", many=True),
    _RETIME,
)

TOKEN_TRAINING = (
    *TEACHING,
    _choice(
        "--teacher-head",
        "of teachers that have several; by default the student's kind",
        ("ctc", "transducer", "attention"),
    ),
    _number("--frame-kl-share", "of a CTC head's KL, taken from the first teacher's frames", 0.0),
    Flag(
        "--untranscribed",
        "a cut with no text takes its tokens from the teachers",
        options={"action": "store_true"},
    ),
)

_TRAINED = (
    _choice("--topology", "only for a checkpoint that does not record it", TOPOLOGIES),
    _path("--tree", "only for a checkpoint that does not record it"),
    _path("--lm", "a word n-gram, to compile the decoding graph from", "ARPA"),
    _path("--graph", "in place of --lm, what `icefall-ts graph` wrote"),
    _number("--lm-scale", "multiplies the language model's scores", 1.0),
    _number("--word-penalty", "is subtracted for each word", 0.0),
)

EXPORT = (
    *_TRAINED,
    _path("--sherpa-dir", "also write what sherpa-onnx needs; give --lm or --graph", "DIR"),
)

DECODING = (
    *_TRAINED,
    _path("--tune-on", "choose the LM scale and word penalty on this, the first test set", "SET"),
    _path("--ensemble", "further models, to decode jointly with this one", "CHECKPOINT", many=True),
    _WEIGHTS,
    _RETIME,
    _number("--hlg-beam", "drop states this far behind the best", 14.0),
    _number("--hlg-max-active", "the most states kept at a frame", 7000, int),
)


def add_flags(parser: argparse.ArgumentParser, flags: Iterable[Flag]) -> None:
    group = parser.add_argument_group("icefall_ts")
    for flag in flags:
        default = "" if flag.default is None else f" (default: {flag.default})"
        # Suppressed, a flag that is not given leaves no trace in `params`.
        group.add_argument(
            flag.name, default=argparse.SUPPRESS, help=flag.meaning + default, **flag.options
        )


class Flags(SimpleNamespace):
    """The value of each flag, by its key."""

    def __init__(self, flags: Iterable[Flag], params: Mapping[str, Any]) -> None:
        super().__init__(**{flag.key: params.get(flag.key, flag.default) for flag in flags})
        self.given = {key for key in vars(self) if params.get(key) is not None}

    def only_with(self, condition: Any, what: str, *keys: str) -> None:
        """Refuse flags that nothing would read."""
        for key in keys:
            if key in self.given and not condition:
                raise InputError(f"--{key.replace('_', '-')} goes only with {what}")
