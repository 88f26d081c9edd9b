"""A teacher hears its own sample rate, channel and front end, whatever else is in the batch."""

import json

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

from icefall_ts import InputError, PretrainedTeacher, TeacherEnsemble, TokenKLLoss
from icefall_ts.cli.main import main
from icefall_ts.teachers import Filterbanks, collate_token_targets, generate_targets, read_targets
from tests.teachers.test_exports import ForOnnx, to_onnx
from tests.teachers.test_pretrained import ctc, hf  # noqa: F401

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
pytestmark = pytest.mark.filterwarnings("ignore")
LOSS = TokenKLLoss()
SOUND = np.random.default_rng(0).normal(0, 0.1, 4000).astype(np.float32)


def cut_of(path, samples, rate, channels=(0,)):
    soundfile.write(path, samples, rate, "FLOAT")
    cut = lhotse.Recording.from_file(path).to_cut()
    cut.supervisions = [
        lhotse.SupervisionSegment(f"{cut.id}-{n}", cut.recording_id, 0, cut.duration, n, text="A")
        for n in channels
    ]
    return cut


def stored(cuts, teachers, folder, **options):
    generate_targets(cuts, teachers, LOSS, folder, keep_mass=1, tokenize=lambda _: [1], **options)
    each = [cut for cut in read_targets(folder) for _ in cut.supervisions]
    return collate_token_targets(each, LOSS)[1].exp()


def fbank(samples, rate):
    config = lhotse.FbankConfig(sampling_rate=rate, num_mel_bins=40)
    return torch.tensor(lhotse.Fbank(config).extract(samples.astype(np.float32), rate))


def live(*features):
    scores = [TeacherEnsemble([ForOnnx()])(x[None], [len(x)])[0] for x in features]
    return LOSS.targets(scores, [[1]]).exp()[0]


def onnx_with(path, **metadata):
    import onnx

    model = onnx.load(to_onnx(path, ForOnnx()))
    onnx.helper.set_model_props(model, {k: json.dumps(v) for k, v in metadata.items()})
    onnx.save(model, path)
    return path


@pytest.fixture
def mixed(tmp_path):
    return [cut_of(tmp_path / "a.wav", SOUND, 16000), cut_of(tmp_path / "b.wav", SOUND, 8000)]


def test_mixed_rates_are_resampled_to_the_given_one_or_refused(mixed, tmp_path):
    teachers = TeacherEnsemble([ForOnnx()])
    with pytest.raises(InputError, match=r"16000 Hz .* 8000 Hz.*--sample-rate"):
        stored(mixed, teachers, tmp_path / "out", features=Filterbanks(40), shard_size=1)
    found = stored(mixed, teachers, tmp_path / "out", features=Filterbanks(40, 16000), shard_size=1)
    assert torch.allclose(found[0], live(fbank(SOUND, 16000)), atol=1e-3)
    assert torch.allclose(found[1], live(fbank(resample_poly(SOUND, 2, 1), 16000)), atol=1e-3)


def test_each_teacher_gets_the_front_end_that_it_declares(mixed, tmp_path):
    pytest.importorskip("onnx", reason="needs the onnx extra")
    wide = onnx_with(tmp_path / "wide.onnx", sample_rate=16000, bins=40, scale=4.0, mean=[-3] * 40)
    torch.jit.trace(ForOnnx().eval(), (torch.zeros(1, 8, 40), torch.tensor([8]))).save(
        tmp_path / "jit.pt"
    )
    declared = {"version": 1, "sample_rate": 8000, "bins": 40, "mean": None, "scale": 2.0}
    (tmp_path / "front-end.json").write_text(json.dumps(declared))
    teachers = TeacherEnsemble([wide, tmp_path / "jit.pt"])
    (found,) = stored(mixed[1:], teachers, tmp_path / "out", features=Filterbanks())
    narrow, resampled = fbank(SOUND, 8000), fbank(resample_poly(SOUND, 2, 1), 16000)
    assert torch.allclose(
        found, live((resampled + 3) / 4, (narrow - narrow.mean(0)) / 2), atol=1e-3
    )

    extractor = lhotse.Fbank(lhotse.FbankConfig(sampling_rate=8000, num_mel_bins=40))
    cut = mixed[1].compute_and_store_features(extractor, lhotse.NumpyFilesWriter(tmp_path))
    with pytest.raises(InputError, match=r"at 8000 Hz, but a teacher was trained at 16000"):
        stored([cut], teachers, tmp_path / "stored")
    nemo = TeacherEnsemble([onnx_with(tmp_path / "nemo.onnx", normalize_type="per_feature")])
    with pytest.raises(InputError, match="not trained on lhotse's filterbanks"):
        stored(mixed, nemo, tmp_path / "nemo", features=Filterbanks(40))


def test_each_side_of_a_call_is_heard_on_its_channel(tmp_path):
    sides = SOUND, SOUND.cumsum() / 20
    call = cut_of(tmp_path / "call.wav", np.stack(sides, 1), 16000, channels=(1, 0))
    teachers, features = TeacherEnsemble([ForOnnx()]), Filterbanks(40)
    found = stored([call], teachers, tmp_path / "out", features=features)
    for row, side in zip(found, sides[::-1]):
        assert torch.allclose(row, live(fbank(side, 16000)), atol=1e-3)
    whole = read_targets(tmp_path / "out")
    assert torch.equal(collate_token_targets(whole, LOSS)[1].exp(), found)
    trimmed = list(whole.trim_to_supervisions(keep_overlapping=False))
    for row, name in zip(found, ["call-1", "call-0"]):
        (side,) = (cut for cut in trimmed if cut.supervisions[0].id == name)
        assert torch.equal(collate_token_targets([side], LOSS)[1][0].exp(), row)
    with pytest.raises(InputError, match=r"2 channels.*trim_to_supervisions"):
        features(call)


def test_a_pretrained_teacher_hears_each_cut_at_its_own_rate(ctc, mixed, tmp_path):  # noqa: F811
    teacher = PretrainedTeacher(ctc[0], ["<blk>", "X", "|", "Y", "Z"])
    found = stored(mixed[::-1], teacher, tmp_path / "out")
    assert torch.allclose(found[1], LOSS.targets([teacher([SOUND])], [[1]]).exp()[0], atol=1e-3)


def spell(text):
    return [2, 1]


def test_the_command_takes_a_rate_and_a_tokeniser_and_names_idle_options(mixed, tmp_path, caplog):
    pytest.importorskip("onnx", reason="needs the onnx extra")
    lhotse.CutSet.from_cuts(mixed).to_file(tmp_path / "cuts.jsonl")
    command = ["targets", tmp_path / "cuts.jsonl", tmp_path / "out", "--criterion", "token-kl"]
    command += ["--teachers", to_onnx(tmp_path / "a.onnx", ForOnnx()), "--language", "fr"]
    command += ["--fbank", 40, "--sample-rate", 16000, "--tokenize", f"{__name__}:spell"]
    assert main(list(map(str, command))) == 0
    assert collate_token_targets(read_targets(tmp_path / "out"), LOSS)[0] == [[2, 1]] * 2
    assert "--language is for --pretrained" in caplog.text
