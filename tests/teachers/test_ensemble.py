import argparse
import collections
import importlib
import sys

import numpy as np
import pytest
import torch
from torch import nn

from icefall_ts import Alignment, InputError, MmiTrainingGraphCompiler, Scores, TeacherEnsemble
from icefall_ts.teachers import average_checkpoints, timing_overlap
from tests.teachers.helpers import TREES, Model

X, LENGTHS = torch.randn(3, 60, 4, generator=torch.manual_seed(0)), torch.tensor([60, 31, 45])
SEGMENTS = torch.tensor([[0, 2, 20], [2, 0, 15], [1, 4, 6], [1, 0, 3]], dtype=torch.int32)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_modules_exports_and_checkpoints_agree(tmp_path):
    model = Model(seed=5)
    torch.jit.script(model).save(str(tmp_path / "jit.pt"))
    torch.save({"model": model.state_dict()}, tmp_path / "epoch-1.pt")
    torch.save({f"module.{k}": v for k, v in model.state_dict().items()}, tmp_path / "ddp.pt")
    files = [tmp_path / name for name in ("jit.pt", "epoch-1.pt", "ddp.pt")]
    ensemble = TeacherEnsemble([model, *files], make_model=Model)
    nn.Sequential(ensemble).train()
    model.train()
    results = ensemble(X.clone().requires_grad_(), LENGTHS)
    expected, lengths = Model(seed=5).eval()(X, LENGTHS)
    for scores in results:
        assert torch.allclose(scores.log_probs, expected, atol=1e-6)
        assert torch.equal(scores.lengths, lengths)
        assert not scores.log_probs.requires_grad
    assert not any(parameter.requires_grad for parameter in ensemble.parameters())


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.k2  # That environment has an old torch, which takes another route.
def test_options_beside_the_model_are_skipped_and_never_run(tmp_path):
    extras = {
        "exp_dir": tmp_path,
        "best_loss": np.float64(0.5),
        "args": argparse.Namespace(lr=0.1),
        "optimizer": collections.defaultdict(dict, {0: {"step": 3}}),
        "hook": Touch(tmp_path / "ran"),
    }
    torch.save({"model": Model(seed=3).state_dict(), **extras}, tmp_path / "epoch-1.pt")
    ensemble = TeacherEnsemble([tmp_path / "epoch-1.pt"], make_model=Model)
    assert ensemble.fingerprint == TeacherEnsemble([Model(seed=3)]).fingerprint
    assert not (tmp_path / "ran").exists()


def test_each_teacher_may_have_its_own_features_and_adapter():
    def halved(model, x, lengths):
        return Scores(*model(x / 2, lengths))

    first, second = TeacherEnsemble([Model(), Model()], ["plain", halved])([X, 2 * X], LENGTHS)
    assert torch.equal(first.log_probs, second.log_probs)


def test_lengths_rounded_up_past_the_output_are_trimmed():
    assert TeacherEnsemble([Model()])(X, LENGTHS + 1)[0].lengths.tolist() == [20, 11, 16]
    with pytest.raises(InputError, match="after subsampling"):
        TeacherEnsemble([Model()])(X, LENGTHS * 3)


def test_segments_line_up():
    ensemble = TeacherEnsemble([Model()])
    (whole,), (parts,) = ensemble(X, LENGTHS), ensemble(X, torch.tensor([54, 45, 18, 9]), SEGMENTS)
    assert parts.lengths.tolist() == [18, 15, 6, 3]
    for row, (sequence, first, _), length in zip(parts.log_probs, SEGMENTS, parts.lengths):
        assert torch.equal(row[:length], whole.log_probs[sequence, first : first + length])


def test_segments_stop_at_the_teachers_own_length():
    segments = torch.tensor([[0, 0, 20], [1, 0, 13], [2, 0, 15]])
    ensemble = TeacherEnsemble([Model()])
    assert torch.equal(ensemble(X, LENGTHS, segments)[0].lengths, ensemble(X, LENGTHS)[0].lengths)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_frozen_exports_have_their_own_fingerprints():
    frozen = [torch.jit.freeze(torch.jit.script(Model(seed=seed).eval())) for seed in (1, 2)]
    assert len({TeacherEnsemble([model]).fingerprint for model in frozen}) == 2


def test_segments_equal_a_dense_fsa_vec(k2):
    ensemble = TeacherEnsemble([Model()])
    dense = k2.DenseFsaVec(ensemble(X, LENGTHS)[0].log_probs, SEGMENTS, allow_truncate=3)
    theirs, (ours,) = Scores.from_k2(dense), ensemble(X, LENGTHS, SEGMENTS)
    assert torch.equal(ours.lengths, theirs.lengths)
    assert torch.equal(ours.log_probs[ours.mask], theirs.log_probs[theirs.mask])


def test_errors_name_the_teacher(tmp_path):
    diverged = Model()
    diverged.output.bias.data[0] = torch.nan
    torch.save({"model": Model(7).state_dict()}, tmp_path / "small.pt")
    (tmp_path / "cut.pt").write_bytes((tmp_path / "small.pt").read_bytes()[:300])
    torch.save({"epoch": 3}, tmp_path / "other.pt")
    for teacher, options, cause in [
        (diverged, {}, "teacher 2 .* NaN"),
        (nn.Linear(4, 2), {}, "teacher 2 .* TypeError"),
        (Model(stride=2), {}, "teacher 2 .* gives 30 frames"),
        (Model(stride=6), {}, "teacher 2 .* WordKLLoss"),
        (Model(stride=2), {"subsampling_factor": 3}, "teacher 2 .* subsamples by 3"),
        (tmp_path / "small.pt", {}, "teacher 2 .* make_model"),
        (tmp_path / "small.pt", {"make_model": Model}, "teacher 2 .* does not fit"),
        (tmp_path / "small.pt", {"make_model": lambda params: Model()}, "from no arguments"),
        (tmp_path / "cut.pt", {}, "cut.pt: damaged or truncated"),
        (tmp_path / "other.pt", {}, "other.pt: holds neither"),
        (Model(), {"adapter": "unheard"}, "conformer_mmi"),
    ]:
        with pytest.raises(InputError, match=cause):
            TeacherEnsemble([Model(), teacher], **options)(X, LENGTHS, SEGMENTS)


def normalised_models():
    models = [nn.Sequential(Model(seed=seed), nn.BatchNorm1d(2)) for seed in range(3)]
    for model, count in zip(models, (1, 2, 8)):
        model[1].num_batches_tracked += count
        model.append(model[0])  # Shared parameters.
    return models


def test_weighted_average():
    models = normalised_models()
    before = models[0][0].output.weight.clone()
    mean = average_checkpoints([models[0], models[1].state_dict(), models[2]], weights=[3, 0, 1])
    expected = 0.75 * before + 0.25 * models[2][0].output.weight
    assert torch.allclose(mean["2.output.weight"], expected, atol=1e-7)
    assert mean["1.num_batches_tracked"] == 2
    assert torch.equal(models[0][0].output.weight, before)
    with pytest.raises(InputError, match=r"model 2: output\.bias is \[7\]"):
        average_checkpoints([Model(), Model(7)])
    with pytest.raises(InputError, match="zero or more"):
        average_checkpoints(models, weights=[1, -1, 1])


def test_average_equals_icefall(tmp_path, k2, icefall_root):
    from icefall import checkpoint

    files = [tmp_path / f"epoch-{epoch}.pt" for epoch in range(3)]
    for file, model in zip(files, normalised_models()):
        torch.save({"model": model.state_dict()}, file)
    ours, theirs = average_checkpoints(files), checkpoint.average_checkpoints(files)
    torch.testing.assert_close(ours, dict(theirs))


@pytest.fixture
def recipe_modules(icefall_root, monkeypatch):
    """Imports modules of one icefall recipe. Others have modules of the same names."""

    def forget():
        for name, module in list(sys.modules.items()):
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(
                str(icefall_root / "egs")
            ):
                del sys.modules[name]

    def load(recipe, *names):
        forget()
        monkeypatch.syspath_prepend(icefall_root / "egs/librispeech/ASR" / recipe)
        return [importlib.import_module(name) for name in names]

    yield load
    forget()


def test_icefall_conformer(recipe_modules):
    Conformer = recipe_modules("conformer_mmi", "conformer")[0].Conformer
    model = Conformer(20, 5, d_model=8, nhead=2, num_encoder_layers=1, num_decoder_layers=0).eval()
    x = X.repeat(1, 1, 5)
    (scores,) = TeacherEnsemble([model], "conformer_mmi", subsampling_factor=4)(x, LENGTHS)
    batch = {"sequence_idx": torch.arange(3), "start_frame": 0 * LENGTHS, "num_frames": LENGTHS}
    assert torch.allclose(scores.log_probs, model(x, batch)[0], atol=1e-6)
    assert scores.lengths.tolist() == [14, 7, 10]


def test_the_ctc_head_of_a_zipformer():
    class AsrModel(nn.Module):
        def __init__(self):
            super().__init__()
            self.ctc_output = nn.LogSoftmax(-1)

        def forward_encoder(self, x, lengths):
            return x[:, ::4], lengths // 4

    (scores,) = TeacherEnsemble([AsrModel()], "zipformer")(X, LENGTHS)
    assert torch.equal(scores.log_probs, X[:, ::4].log_softmax(-1))


def sure_of(outputs, size):
    return Scores(60.0 * nn.functional.one_hot(torch.tensor([outputs]), size), [len(outputs)])


def test_overlap_counts_spikes_and_not_blanks(toy_lang, caplog):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    paths = [[0, 1, 0, 0, 2, 0, 0], [0, 1, 0, 0, 0, 2, 0], [1, 0, 0, 2, 0, 0, 0]]
    teachers = [sure_of(path, 5) for path in paths]
    timing_overlap([teachers[0]] * 2, compiler)
    assert not caplog.text
    expected = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    assert timing_overlap(teachers, compiler) == pytest.approx(expected, abs=1e-5)
    assert "overlap by only 0.00" in caplog.text


def test_overlap_sees_through_trees(toy_lang):
    compilers = [MmiTrainingGraphCompiler(toy_lang, topology="chain", tree=t) for t in TREES]
    early = Alignment([1, 2], [0, 0, 1, 1, 1], [0, 1, 0, 1, 1])
    late = Alignment([1, 2], [0, 0, 0, 1, 1], [0, 1, 1, 0, 1])
    teachers = [
        sure_of(compiler.outputs(alignment).tolist(), compiler.num_outputs)
        for compiler, alignment in zip(compilers, (early, late, early))
    ]
    assert timing_overlap(teachers, compilers[0], TREES)[0] == pytest.approx([1, 0.6, 1], abs=1e-5)
    with pytest.raises(InputError, match="teacher 3 has 32 outputs"):
        timing_overlap(teachers, compilers[0])


def test_icefall_zipformer_mmi_as_checkpoint_and_export(recipe_modules, tmp_path):
    zipformer, ctc, converter = recipe_modules(
        "zipformer_mmi", "zipformer", "model", "scaling_converter"
    )

    def make_model():
        sizes = {"encoder_dims": 16, "attention_dim": 16, "encoder_unmasked_dims": 8}
        sizes |= {"nhead": 2, "feedforward_dim": 16, "num_encoder_layers": 1}
        encoder = zipformer.Zipformer(20, **{name: (n, n) for name, n in sizes.items()})
        return ctc.CTCModel(encoder, 16, 5)

    model, x = make_model().eval(), X.repeat(1, 1, 5)
    expected, lengths = model(x=x, x_lens=LENGTHS)
    torch.save({"model": model.state_dict()}, tmp_path / "pretrained.pt")
    torch.jit.script(converter.convert_scaled_to_non_scaled(model)).save(str(tmp_path / "jit.pt"))
    files = [tmp_path / "pretrained.pt", tmp_path / "jit.pt"]
    for scores in TeacherEnsemble(files, "zipformer_mmi", make_model, 4)(x, LENGTHS):
        assert torch.allclose(scores.log_probs, expected, atol=1e-5)
        assert torch.equal(scores.lengths, lengths)


def refusal(teacher, x=X, lengths=LENGTHS, **options):
    with pytest.raises(InputError) as caught:
        TeacherEnsemble([teacher], **options)(x, lengths)
    assert "\n" not in str(caught.value) and str(caught.value).startswith("teacher 1")
    return str(caught.value)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_icefalls_trace_of_conformer_ctc3(recipe_modules, tmp_path):
    conformer, ctc, converter = recipe_modules(
        "conformer_ctc3", "conformer", "model", "scaling_converter"
    )
    encoder = conformer.Conformer(80, d_model=8, nhead=2, dim_feedforward=8, num_encoder_layers=1)
    model = converter.convert_scaled_to_non_scaled(ctc.CTCModel(encoder, 8, 5).eval())
    path, x = tmp_path / "jit_trace.pt", X.repeat(1, 1, 20)
    torch.jit.trace(model, (torch.zeros(1, 100, 80), torch.tensor([100]))).save(str(path))
    (scores,) = TeacherEnsemble([path])(x, LENGTHS)
    assert torch.allclose(scores.log_probs, model(x, LENGTHS)[0], atol=1e-5)
    assert 'adapter="plain"' in refusal(path, x, adapter="conformer_ctc")
    assert "80 bins, not 40" in refusal(path, x[..., :40])


def test_icefalls_export_of_a_causal_zipformer(recipe_modules, tmp_path, monkeypatch):
    for setter in ("set_num_threads", "set_num_interop_threads"):  # train.py calls them on import.
        monkeypatch.setattr(torch, setter, lambda _: None)
    (export,) = recipe_modules("zipformer", "export")
    sizes = {
        "num-encoder-layers": 1,
        "downsampling-factor": 1,
        "feedforward-dim": 16,
        "num-heads": 2,
    }
    sizes |= {"encoder-dim": 16, "encoder-unmasked-dim": 16, "cnn-module-kernel": 7}
    sizes |= {"causal": 1, "chunk-size": 16, "left-context-frames": 32}
    sizes |= {"use-ctc": 1, "use-transducer": 0}
    params = export.get_params()
    params.update(vars(export.get_parser().parse_args([f"--{k}={v}" for k, v in sizes.items()])))
    params.update(vocab_size=5, blank_id=0)
    model = export.convert_scaled_to_non_scaled(export.get_model(params).eval())
    monkeypatch.setattr(type(model), "forward", torch.jit.ignore(type(model).forward))
    model.encoder = export.StreamingEncoderModel(model.encoder, model.encoder_embed)
    torch.jit.script(model).save(str(tmp_path / "jit.pt"))
    assert "streaming export" in refusal(tmp_path / "jit.pt", adapter="zipformer")


def test_a_conformer_that_scales_its_input_in_place_leaves_the_features_alone():
    class Scaling(nn.Module):
        def forward(self, x, supervisions):
            x *= 0.1
            return x, None, torch.zeros(x.shape[:2], dtype=torch.bool)

    features = X.clone()
    first, second = TeacherEnsemble([Scaling(), Scaling()], "conformer_ctc")(features, LENGTHS)
    assert torch.equal(features, X) and torch.equal(first.log_probs, second.log_probs)
