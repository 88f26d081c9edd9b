"""The subfolder for sherpa-onnx that `icefall-ts export` writes."""

import sys

import pytest
import soundfile
import torch

from icefall_ts.cli.main import main
from icefall_ts.deploy.onnx_network import load_onnx, network_to_onnx
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.recipe import Recogniser, load_settings, run_experiment
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.export.convert import OnFilterbanks
from icefall_ts.recipe.models.networks import NETWORKS
from tests.deploy.serving import RATE, served, tones
from tests.recipe.test_export import small

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


@pytest.mark.parametrize("name", [*NETWORKS, "tests.recipe.own_network:Branching"])
@pytest.mark.parametrize("mean", [None, [float(band) for band in range(8)]])
def test_the_normalisation_is_inside_the_onnx_file(sherpa, name, mean):
    network, front_end = small(name), FrontEnd(RATE, 8, mean, 2.0)
    whole = OnFilterbanks(network, front_end).eval()
    exported = load_onnx(network_to_onnx(whole, 8, [[100, 61], [250]], {}))
    rows = [torch.randn(length, 8) + 3 for length in (50, 31)]
    normalised = [front_end.normalise(each.numpy(), each.mean(0).numpy()) for each in rows]
    batch = Batch.of([Utterance("", each) for each in normalised])
    scores, _ = exported(torch.nn.utils.rnn.pad_sequence(rows, True, -23.0), batch.lengths)
    expected = network(batch.features, batch.lengths)[0][:, :17]
    torch.testing.assert_close(scores, expected, rtol=0.01, atol=0.01)  # Training's are float16.


@pytest.fixture
def experiment(an4_folder, tmp_path):
    """A CTC model, whose random output layer hears words in tones."""
    flags = [
        "corpus.dev_speakers=1",
        "model={network: 'tests.recipe.own_network:Stacked'}",
        "training={epochs: 1, precision: float32, xent_weight: 0}",
        "decoding={acoustic_scale: 3, lm_scales: 0.5, word_penalties: -1.5, blank_penalties: 0.1}",
        "decoding={beam: 100, lattice_beam: 30}",
        "systems.plain={criterion: ctc}",
        "lang.lexicon=corpus",
    ]
    settings = load_settings("an4", assignments=flags)
    run_experiment("an4", an4_folder, tmp_path / "exp", settings, systems=["plain"], stop_stage=6)
    return tmp_path / "exp"


def export(experiment, folder, *options):
    own = ["--system=plain", "--network=tests.recipe.own_network:Stacked"]
    return main(["export", str(experiment), str(folder), *own, *options])


def test_sherpa_says_what_transcribe_does(sherpa, experiment, tmp_path):
    folder, recordings = tmp_path / "model", [tones(seed, 1.0) for seed in range(12)]
    assert export(experiment, folder) == 0
    paths = [tmp_path / f"{index}.wav" for index in range(len(recordings))]
    for path, samples in zip(paths, recordings):
        soundfile.write(path, samples, RATE, "FLOAT")

    def transcribed():
        results = Recogniser(folder, keep_silence=True).transcribe(paths)
        return [tuple(word.word for word in words) for words in results]

    found = served(sherpa, folder / "sherpa", recordings, bins=40)
    assert any(found) and found == transcribed()
    description = read_json(folder / "model.json")
    write_json(folder / "model.json", description | {"scales": {"lm_scale": 1, "word_penalty": 0}})
    assert found != transcribed()


def test_what_sherpa_cannot_get_is_explained_and_nothing_stale_stays(
    sherpa, experiment, tmp_path, monkeypatch, capsys, caplog
):
    folder = tmp_path / "model"
    for option in ("--no-sherpa", "--no-onnx"):
        assert export(experiment, folder) == 0 and len(list(folder.glob("sherpa/*"))) == 4
        assert export(experiment, folder, option) == 0 and not list(folder.glob("sherpa/*"))
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert export(experiment, folder) == 0 and (folder / "jit.pt").exists()
    assert "sherpa is not written: this feature needs onnxruntime" in caplog.text
    assert export(experiment, folder, "--sherpa") == 1
    assert "needs onnxruntime" in capsys.readouterr().err.splitlines()[-1]
