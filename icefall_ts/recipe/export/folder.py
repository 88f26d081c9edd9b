"""Writes a system of an experiment as a folder that `Recogniser` runs on its own."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PARTIAL, PathLike, read_bytes, write_bytes
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.features import FRONT_END, FrontEnd
from icefall_ts.recipe.decoding.tuning import SCALES
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.recipe.runner.tasks import STAMP, content_hash, locked

DESCRIPTION, NETWORK, GRAPH, RESCORING_LM = "model.json", "jit.pt", "graph.npz", "rescoring.arpa"


def export_system(
    exp_dir: PathLike, model_dir: PathLike, system: str = "student", network: str = ""
) -> None:
    """Write the network as TorchScript, with its front end, its graph and the scales from dev.

    Args:
        system: a single model that has decoded dev.
        network: for a model of the user's own class, `package.module:Class`.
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
        scripted = to_torchscript(load_model(model, "cpu", network), front_end.bins)
        rescoring, search = root / "rescoring-lm/lm.arpa", stamp["given"]["spec"]
        description = {
            "system": system,
            "beams": search["beams"],
            "acoustic_scale": search["weights"][0],
            "rescoring": was_used(rescoring),
            "scales": read_json(decode / SCALES)["chosen"],
        }
        (folder / DESCRIPTION).unlink(missing_ok=True)  # It comes last, so it marks a whole one.
        (folder / RESCORING_LM).unlink(missing_ok=True)
        front_end.save(folder / FRONT_END)
        write_bytes(folder / NETWORK, scripted)
        write_bytes(folder / GRAPH, read_bytes(graph))
        if description["rescoring"]:
            write_bytes(folder / RESCORING_LM, read_bytes(rescoring))
        write_json(folder / DESCRIPTION, description)


def to_torchscript(model: nn.Module, bins: int) -> bytes:
    """The network traced, or else scripted: whichever agrees with it on batches of other shapes."""
    noise = torch.Generator().manual_seed(0)
    batches = [
        Batch.of([Utterance("", torch.randn(n, bins, generator=noise).numpy()) for n in lengths])
        for lengths in ([100, 61], [7], [250, 400, 31])
    ]
    inputs = [(batch.features, batch.lengths) for batch in batches]
    faults = []
    for name, convert in (
        ("tracing", lambda: torch.jit.trace(model, inputs[0], check_trace=False)),
        ("scripting", lambda: torch.jit.script(model)),
    ):
        try:
            with warnings.catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore")  # What they warn of is tested below.
                buffer = io.BytesIO()
                torch.jit.save(convert(), buffer)
                loaded = load_torchscript(buffer.getvalue(), "cpu")
                for each in inputs:
                    torch.testing.assert_close(loaded(*each), model(*each), rtol=1e-3, atol=1e-3)
            return buffer.getvalue()
        except Exception as error:  # A user's network may fail in any way.
            faults.append(f"{name}: {' '.join(str(error).split())[:150]}")
    raise InputError(f"the network cannot be turned into TorchScript; {'; '.join(faults)}")


def load_torchscript(data: bytes, device: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Recent releases of torch deprecate the format.
        return torch.jit.load(io.BytesIO(data), map_location=device)
