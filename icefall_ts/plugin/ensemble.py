"""Several models of one LF-MMI recipe, each with its own size and tree, from their checkpoints."""

import logging
from collections.abc import Sequence
from typing import Any

from torch import nn

from icefall_ts.compile import DecodingGraph, MmiTrainingGraphCompiler
from icefall_ts.compile.lang import Lang
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.plugin.checkpoints import Build, Checkpoint, adapter_for
from icefall_ts.plugin.flags import Flags
from icefall_ts.plugin.outputs import Outputs
from icefall_ts.teachers import Retiming, TeacherEnsemble

logger = logging.getLogger(__name__)


def load_models(
    paths: Sequence[str],
    build: Build,
    params: Any,
    beside: Outputs,
    trees: Sequence[str] | None = None,
) -> tuple[list[nn.Module], list[Outputs]]:
    """The models and their outputs, which must have the tokens and topology of those `beside`.

    Args:
        trees: one for each, for checkpoints that do not record theirs.
    """
    if trees is not None and len(trees) != len(paths):
        raise InputError(f"{len(paths)} teachers were given, but {len(trees)} --teacher-trees")
    models, outputs = [], []
    for index, path in enumerate(paths):
        checkpoint = Checkpoint.read(path)
        claimed = trees and Outputs.from_flags(beside.tokens, beside.topology, trees[index])
        own = checkpoint.outputs(beside.tokens, claimed or None)
        models.append(checkpoint.rebuild(build, params, own.size))
        outputs.append(own)
        if own.topology != beside.topology:
            raise InputError(
                f"{path}: has the {own.topology} topology, and this model has {beside.topology}. "
                "Their trees may differ, but their --topology must be the same"
            )
    return models, outputs


def wants_retiming(flags: Flags, outputs: Sequence[Outputs]) -> bool:
    """CTC models that were trained apart put their spikes at different frames."""
    default = "first" if outputs[0].topology == "ctc" else "none"
    return len(outputs) > 1 and (flags.retime or default) == "first"


def as_ensemble(
    models: Sequence[nn.Module],
    outputs: Sequence[Outputs],
    params: Any,
    retime_by: MmiTrainingGraphCompiler | None = None,
) -> TeacherEnsemble:
    """
    Args:
        retime_by: the compiler through which the models are warped to the first one's timing.
    """
    trees = [each.tree for each in outputs]
    retiming = None if retime_by is None else Retiming("first", retime_by, trees)
    return TeacherEnsemble(
        list(models),
        [adapter_for(model) for model in models],
        subsampling_factor=params.subsampling_factor,
        retime=retiming,
    )


def decoding_graph(
    lang_dir: PathLike,
    outputs: Sequence[Outputs],
    names: Sequence[PathLike],
    lm: Any,
    stored: PathLike | None,
) -> DecodingGraph:
    """For models of these `names` in one search: the `stored` graph, or else one from the `lm`."""
    if stored:
        graph = DecodingGraph.load(stored)
        graph.check_outputs([each.id for each in outputs], names)
        return graph
    logger.info("Compiling a graph from %s; `icefall-ts graph` would keep it", lm)
    trees = [each.tree for each in outputs]
    unknown = [word for word in ("<UNK>",) if word in Lang(lang_dir).words]
    return DecodingGraph.compile(lang_dir, lm, outputs[0].topology, trees, exclude=unknown)
