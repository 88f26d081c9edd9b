"""Our own recipe trains, decodes and exports on a real GPU."""

import io

import numpy as np
import pytest
import torch

from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import export_system, load_settings, run_experiment
from icefall_ts.recipe.export.convert import to_torchscript
from icefall_ts.recipe.models.networks import NETWORKS
from tests.recipe.test_export import small
from tests.recipe.test_methods import files  # noqa: F401

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("ignore:.*torch.jit"),
]

TINY = [
    "corpus.dev_speakers=1",
    "lang.lexicon=corpus",
    "model={width: 16, dilations: [1], joiner_width: 8, blocks: [1], cells: 8, projection: 4}",
    "training={epochs: 2, xent_weight: 0}",
    "decoding={lm_scales: 1, word_penalties: 0, blank_penalties: 1.5}",
]


def assert_trained(exp_dir, names, caplog):
    for name in names:
        epochs = read_json(exp_dir / f"models/{name}/history.json")["epochs"]
        assert np.isfinite([epoch["loss"] for epoch in epochs]).all(), name
    assert "Dropped the" not in caplog.text


def test_every_method_with_a_tree(files, caplog):  # noqa: F811
    exp_dir, settings = files[1].with_name("exp"), load_settings("synthetic", files)
    results = run_experiment("synthetic", None, exp_dir, settings, device="cuda")
    assert results["systems"].keys() >= set(settings.combinations)
    assert_trained(exp_dir, settings.systems, caplog)


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
@pytest.mark.parametrize("network", ["cnn-tdnn", "tdnn-lstm"])
def test_ctc_and_a_transducer_teach_in_16_bits(an4_folder, tmp_path, network, precision, caplog):
    flags = [
        f"model.network={network}",
        f"training.precision={precision}",
        "systems.plain={criterion: ctc}",
        "systems.own={criterion: transducer}",
        "systems.taught={criterion: token-kl, teachers: [plain, own]}",
    ]
    exp_dir, settings = tmp_path / "exp", load_settings("an4", assignments=[*TINY, *flags])
    wanted = {"systems": ["taught"], "stop_stage": 6, "device": "cuda"}
    run_experiment("an4", an4_folder, exp_dir, settings, **wanted)
    assert_trained(exp_dir, ["plain", "own", "taught"], caplog)
    export_system(exp_dir, tmp_path / "model", "taught", onnx=False)
    assert (tmp_path / "model/jit.pt").exists()


@pytest.mark.parametrize("name", NETWORKS)
def test_torchscript_that_was_traced_on_the_cpu(name):
    network, x, lengths = small(name), torch.randn(2, 36, 8), torch.tensor([36, 20])
    module = torch.jit.load(io.BytesIO(to_torchscript(network, 8)), map_location="cuda")
    with torch.no_grad(), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        found = module(x.cuda(), lengths.cuda())[0].cpu()
    torch.testing.assert_close(found, network(x, lengths)[0], atol=1e-3, rtol=1e-3)
