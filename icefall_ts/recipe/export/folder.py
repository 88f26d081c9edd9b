"""Writes a system of an experiment as a folder that `Recogniser` runs on its own."""

import json
import logging
from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.deploy.sherpa import FILES as SHERPA_FILES
from icefall_ts.deploy.sherpa import export_for_sherpa
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PARTIAL, PathLike, read_bytes, write_bytes
from icefall_ts.formats.torchscript import load_torchscript as load_torchscript
from icefall_ts.recipe.data.features import FRONT_END, FrontEnd
from icefall_ts.recipe.decoding.tuning import SCALES
from icefall_ts.recipe.export.convert import OnFilterbanks, to_onnx, to_torchscript
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.recipe.models.networks import subsampling_of
from icefall_ts.recipe.runner.hashes import STAMP, content_hash
from icefall_ts.recipe.runner.tasks import locked

logger = logging.getLogger(__name__)

DESCRIPTION, GRAPH, RESCORING_LM = "model.json", "graph.npz", "rescoring.arpa"
NETWORK, ONNX_NETWORK = "jit.pt", "model.onnx"
SHERPA = "sherpa"


def export_system(
    exp_dir: PathLike,
    model_dir: PathLike,
    system: str = "student",
    network: str = "",
    onnx: bool | None = None,
    sherpa: bool | None = None,
) -> None:
    """Write the network as ONNX and TorchScript, with its front end, graph and scales from dev.

    Args:
        system: a single model that has decoded dev.
        network: for a model of the user's own class, `package.module:Class`.
        onnx: whether ONNX must be written, or must not be. By default it is if it can be.
        sherpa: the same for the subfolder that sherpa-onnx serves. By default it is left out if
            `onnx` is False.
    """
    root, folder = Path(exp_dir), Path(model_dir)
    trained = sorted(path.parent.name for path in root.glob("models/*/model.pt"))
    if system not in trained:
        raise InputError(f"{root}: has no model {system!r}; it has: {', '.join(trained) or 'none'}")
    occupied = any(not path.name.startswith(PARTIAL) for path in folder.glob("*"))
    if occupied and not (folder / FRONT_END).exists():
        raise InputError(f"{folder}: holds other files than an exported model; choose an empty one")
    model = root / "models" / system / "model.pt"
    with locked(root):
        decode = root / "decode" / system / "dev"
        stamp = read_json(decode / STAMP) if (decode / STAMP).exists() else {}

        def was_used(path: Path) -> bool:
            return "outputs" in stamp and content_hash(path) in json.dumps(stamp["given"])

        graph = next(filter(was_used, root.glob(f"graphs/*/{GRAPH}")), None)  # Systems share them.
        if not (graph and was_used(model) and was_used(root / "features/dev.npz")):
            raise InputError(f"{root}: {system} has not decoded dev as it is now; run stage 6")
        front_end = FrontEnd.load(root / "features" / FRONT_END)
        loaded = load_model(model, "cpu", network)
        networks = _converted(loaded, front_end, onnx)
        rescoring, search = root / "rescoring-lm/lm.arpa", stamp["given"]["spec"]
        description = {
            "system": system,
            "subsampling": subsampling_of(loaded),
            "beams": search["beams"],
            "acoustic_scale": search["weights"][0],
            "rescoring": was_used(rescoring),
            "scales": read_json(decode / SCALES)["chosen"],
            "networks": list(networks),
        }
        (folder / DESCRIPTION).unlink(missing_ok=True)  # It comes last, so it marks a whole one.
        for name in (RESCORING_LM, NETWORK, ONNX_NETWORK):
            (folder / name).unlink(missing_ok=True)
        for name in SHERPA_FILES:
            (folder / SHERPA / name).unlink(missing_ok=True)
        front_end.save(folder / FRONT_END)
        for name, data in networks.items():
            write_bytes(folder / name, data)
        write_bytes(folder / GRAPH, read_bytes(graph))
        if description["rescoring"]:
            write_bytes(folder / RESCORING_LM, read_bytes(rescoring))
        write_json(folder / DESCRIPTION, description)
    if sherpa or (sherpa is None and onnx is not False):
        try:
            _write_for_sherpa(folder, OnFilterbanks(loaded, front_end), front_end, description)
        except (InputError, MissingDependencyError) as error:
            if sherpa:
                raise
            logger.warning("%s is not written: %s", folder / SHERPA, error)


def _write_for_sherpa(
    folder: Path, network: nn.Module, front_end: FrontEnd, description: dict[str, Any]
) -> None:
    """sherpa-onnx has no acoustic scale, so the graph's scales are divided by ours."""
    scales, acoustic_scale = description["scales"], description["acoustic_scale"]
    export_for_sherpa(
        network,
        DecodingGraph.load(folder / GRAPH),
        folder / SHERPA,
        num_features=front_end.bins,
        sample_rate=front_end.sample_rate,
        lm_scale=scales["lm_scale"] / acoustic_scale,
        word_penalty=scales["word_penalty"] / acoustic_scale,
        blank_penalty=scales.get("blank_penalty", 0.0),
    )
    if description["rescoring"] or "posterior_scale" in scales:
        logger.warning(
            "%s: sherpa-onnx takes the best path of one search, without the %s that `transcribe` "
            "adds, so its words may differ",
            folder / SHERPA,
            "rescoring" if description["rescoring"] else "MBR decoding",
        )


def _converted(model: nn.Module, front_end: FrontEnd, onnx: bool | None) -> dict[str, bytes]:
    """The network's files by name. Either format will do, unless ONNX is demanded."""
    files, faults = {}, {}
    if onnx is not False:
        try:
            files[ONNX_NETWORK] = to_onnx(model, front_end)
        except (InputError, MissingDependencyError) as error:
            if onnx:
                raise
            faults[ONNX_NETWORK] = str(error)
    try:
        files[NETWORK] = to_torchscript(model, front_end.bins)
    except InputError as error:
        faults[NETWORK] = str(error)
    if not files:
        raise InputError(". Also, ".join(reversed(faults.values())))
    for name, fault in faults.items():
        logger.warning("%s is not written: %s", name, fault)
    return files
