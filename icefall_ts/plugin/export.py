"""The object `ts` in a patched export.py: a model that knows its tree, and sherpa's files."""

import argparse
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.compile import DecodingGraph
from icefall_ts.compile.lang import read_tokens
from icefall_ts.deploy import export_for_sherpa
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.tensors import write_tensors
from icefall_ts.plugin.checkpoints import (
    Build,
    Checkpoint,
    numbered_checkpoint,
    plain_params,
)
from icefall_ts.plugin.ensemble import decoding_graph
from icefall_ts.plugin.flags import EXPORT, Flag, Flags, add_flags
from icefall_ts.plugin.outputs import Outputs
from icefall_ts.plugin.sherpa import exportable
from icefall_ts.teachers.models.checkpoints import RECORD

logger = logging.getLogger(__name__)


class Export:
    """Builds the model that `--exp-dir` and `--epoch` name, whatever its size and tree."""

    _FLAGS: Sequence[Flag] = EXPORT

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        add_flags(parser, self._FLAGS)
        self._parser = parser

    def start(self, params: Any) -> None:
        """Read the flags, and what the checkpoint says about its outputs."""
        self.params, self.flags = params, Flags(self._FLAGS, params)
        flags = self.flags
        self.lang_dir = Path(
            params.lang_dir if "lang_dir" in params else Path(params.tokens).parent
        )
        tokens = read_tokens(params.tokens if "tokens" in params else self.lang_dir / "tokens.txt")
        claimed = None
        if flags.topology or flags.tree:
            claimed = Outputs.from_flags(tokens, flags.topology, flags.tree)
        last = numbered_checkpoint(params.exp_dir, params.epoch, params.get("iter", 0))
        self._checkpoint = Checkpoint.read(last)
        self.outputs = self._checkpoint.outputs(tokens, claimed)
        self._check_averaged()

        if flags.lm and flags.graph:
            raise InputError("--lm and --graph are two ways to one graph; give one of them")
        flags.only_with(self.has_graph, "--lm or --graph", "lm_scale", "word_penalty", "sherpa_dir")
        self._check_flags()

    @property
    def has_graph(self) -> bool:
        return bool(self.flags.lm or self.flags.graph)

    def token_id(self, token_table: Any, symbol: str) -> int | None:
        """A table of phones has no <blk> or <unk>, and the model needs neither."""
        return token_table[symbol] if symbol in token_table else None  # noqa: SIM401

    def model(self, build: Build) -> nn.Module:
        """The untrained model, which the recipe then fills with the mean of its checkpoints."""
        self._build = build
        if self._checkpoint.recorded is None:
            self._own_params = type(self.params)({**self.params, "vocab_size": self.outputs.size})
        else:
            self._own_params = self._checkpoint.own_params(self.params, self.outputs.size)
        return build(self._own_params)

    def save(self, model: nn.Module, content: Mapping[str, Any], path: PathLike) -> None:
        """In the place of `torch.save`. The file also gets the model's settings and outputs."""
        described = {**plain_params(self._own_params), RECORD: self.outputs.record(), **content}
        write_tensors(path, described)
        if self.flags.sherpa_dir:
            export_for_sherpa(
                exportable(model),
                self._graph([self.outputs], [self._checkpoint.path]),
                self.flags.sherpa_dir,
                num_features=self._own_params.feature_dim,
                lm_scale=self.flags.lm_scale,
                word_penalty=self.flags.word_penalty,
            )
            logger.info("Wrote sherpa-onnx's files to %s", self.flags.sherpa_dir)

    def _check_flags(self) -> None:
        self.flags.only_with(self.flags.sherpa_dir, "--sherpa-dir", "lm", "graph")
        self.flags.only_with(not self.params.get("jit"), "--jit 0", "sherpa_dir")

    def _check_averaged(self) -> None:
        """A folder that was used again may hold earlier epochs with another tree."""
        params = self.params
        before = params.avg if params.get("use_averaged_model") else params.avg - 1
        first = numbered_checkpoint(params.exp_dir, params.epoch - before)
        if before > 0 and params.get("iter", 0) <= 0 and first.is_file():
            recorded = Checkpoint.read(first).recorded
            if recorded is not None and recorded.id != self.outputs.id:
                raise InputError(
                    f"{first} has {recorded}, but {self._checkpoint.path} has {self.outputs}; "
                    "they cannot be averaged"
                )

    def _graph(self, outputs: Sequence[Outputs], names: Sequence[PathLike]) -> DecodingGraph:
        return decoding_graph(self.lang_dir, outputs, names, self.flags.lm, self.flags.graph)
