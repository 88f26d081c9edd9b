"""The manual's lines for token KL, applied to icefall's recipes and run on real speech."""

import importlib
import re
import sys
import textwrap
from pathlib import Path

import pytest
import torch

from egs.shared.guide import patched
from icefall_ts import Scores, TokenKLLoss, TokenTeachers
from tests.losses.test_icefall import real_speech  # noqa: F401
from tests.oracle import assert_close

PAGE = "ctc-and-transducers.md"
ZIPFORMER = {"num-encoder-layers": "1,1", "downsampling-factor": "1,2", "num-heads": "2,2"}
ZIPFORMER |= {"feedforward-dim": "32,32", "encoder-dim": "32,32", "encoder-unmasked-dim": "24,24"}
ZIPFORMER |= {"cnn-module-kernel": "7,7", "decoder-dim": 16, "joiner-dim": 16}
ZIPFORMER |= {"attention-decoder-dim": 16, "attention-decoder-attention-dim": 16}
ZIPFORMER |= {"attention-decoder-num-layers": 1, "attention-decoder-feedforward-dim": 16}
HEADS = {
    "CTC": {"use-transducer": 0, "use-ctc": 1},
    "CR-CTC": {"use-transducer": 0, "use-ctc": 1, "use-cr-ctc": 1},
    "Transducer": {},
}


@pytest.fixture
def load_recipe(icefall_root, tmp_path, monkeypatch):
    """Imports a patched train.py. Recipes share the names of modules, so those are forgotten."""

    def forget():
        for name, module in list(sys.modules.items()):
            if str(vars(module).get("__file__")).startswith((f"{icefall_root}/egs", str(tmp_path))):
                del sys.modules[name]

    def load(recipe, *headings):
        folder = icefall_root / "egs/librispeech/ASR" / recipe
        source = (folder / "train.py").read_text()
        for heading in headings:
            source = patched(source, heading, PAGE)
        (tmp_path / "taught_train.py").write_text(source)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module("taught_train"), source

    monkeypatch.chdir(tmp_path)
    for setter in ("set_num_threads", "set_num_interop_threads"):  # train.py calls them on import.
        monkeypatch.setattr(torch, setter, lambda _: None)
    forget()
    torch.manual_seed(0)
    yield load
    forget()


@pytest.fixture
def swoosh(k2, monkeypatch):
    """Stand-ins for the activations that k2 has from version 1.24, from the Zipformer paper."""
    for side, shift, offset in [("l", 4.0, 0.035), ("r", 1.0, 0.313261687)]:

        def value(x, shift=shift, offset=offset):
            return torch.nn.functional.softplus(x - shift) - 0.08 * x - offset

        def with_slope(x, shift=shift, value=value):
            return value(x), torch.sigmoid(x - shift) - 0.08

        for suffix, function in {
            "": value,
            "_forward": value,
            "_forward_and_deriv": with_slope,
        }.items():
            if not hasattr(k2, f"swoosh_{side}{suffix}"):
                monkeypatch.setattr(k2, f"swoosh_{side}{suffix}", function, raising=False)


@pytest.fixture
def batch(real_speech):  # noqa: F811
    """The beginnings of two utterances, since a Zipformer is slow on a CPU."""
    supervisions = {name: values[:2] for name, values in real_speech["supervisions"].items()}
    supervisions["num_frames"] = torch.tensor([110, 120])
    supervisions["text"] = [" ".join(text.split()[:2]) for text in supervisions["text"]]
    return {"inputs": real_speech["inputs"][:2, :120], "supervisions": supervisions}


@pytest.fixture
def sp(shared):
    import sentencepiece

    return sentencepiece.SentencePieceProcessor(str(shared / "reference/lang_bpe_500/bpe.model"))


def zipformer_params(train, flags):
    params = train.get_params()
    arguments = [f"--{name}={value}" for name, value in (ZIPFORMER | flags).items()]
    params.update(vars(train.get_parser().parse_args(arguments)))
    params.update(spec_aug_time_warp_factor=80)  # A flag of the data module.
    params.update(blank_id=0, sos_id=1, eos_id=1, vocab_size=500, batch_idx_train=params.warm_step)
    return params


def set_up_teachers(train, source, make_model, **local):
    """Save two teachers, and run the lines that the manual adds to `run`."""
    for name in ("exp-a", "exp-b"):
        Path(name).mkdir()
        state = make_model().state_dict()
        for values in state.values():
            if values.shape == (500,):  # Give the teacher opinions, by its output layers' biases.
                values.normal_(std=2)
        torch.save({"model": state}, f"{name}/pretrained.pt")
    (lines,) = re.findall(
        r"^ +(?:global ensemble|\S+\.teachers =).*?\.to\(device\)", source, re.S | re.M
    )
    vars(train).update(local, device="cpu")
    exec(textwrap.dedent(lines), vars(train))


def check_that_it_learns(train, model, compute_loss):
    """First from the KL alone, since random teachers contradict the transcript, then from all."""
    taught, mixture = [], train.token_kl.teacher_weight
    train.token_kl.register_forward_hook(lambda _, inputs, output: taught.append(output))
    for kl_alone in (True, False):
        train.token_kl.teacher_weight = 1.0 if kl_alone else mixture
        optimizer, losses = torch.optim.Adam(model.parameters(), lr=1e-3), []
        for _ in range(3):
            train.fix_random_seed(0)  # The same dropout and masks each time.
            total, _ = compute_loss(True)
            losses.append(taught[-1] if kl_alone else total)
            optimizer.zero_grad()
            losses[-1].backward()
            optimizer.step()
            assert train.token_kl.metrics["dropped"] == 0
        assert losses[0] > losses[1] > losses[2]
    assert not compute_loss(False)[0].requires_grad


@pytest.mark.parametrize("heading", HEADS)
def test_zipformer_trains_with_the_manuals_lines(load_recipe, swoosh, batch, sp, heading):
    train, source = load_recipe("zipformer", "Set-up for zipformer", heading)
    params = zipformer_params(train, HEADS[heading])
    set_up_teachers(train, source, lambda: train.get_model(params), params=params)
    model, augment = train.get_model(params), train.get_spec_augment(params)

    def compute_loss(is_training):
        return train.compute_loss(params, model, sp, batch, is_training, augment)

    # The recorded student has the very loss that the model computed for itself.
    _, info = compute_loss(True)
    metrics, copies = train.token_kl.metrics, 2 if heading == "CR-CTC" else 1
    mixed = info["pruned_loss" if heading == "Transducer" else "ctc_loss"]
    assert_close(mixed, (metrics["own_loss"] + metrics["kl_loss"]) / 2 / copies, 1e-4)

    check_that_it_learns(train, model, compute_loss)
    batch["supervisions"]["text"][1] = ""
    assert compute_loss(True)[0].isfinite()


def test_conformer_ctc_trains_with_the_manuals_lines(load_recipe, shared, batch):
    train, source = load_recipe("conformer_ctc", "CTC on a DenseFsaVec")
    params = train.get_params()
    params.update(att_rate=0.0)
    compiler = train.BpeCtcTrainingGraphCompiler(shared / "reference/lang_bpe_500")

    def make_model():
        sizes = {"d_model": 16, "dim_feedforward": 32, "num_encoder_layers": 1}
        sizes["use_feat_batchnorm"] = params.use_feat_batchnorm
        return train.Conformer(80, 500, nhead=2, num_decoder_layers=0, **sizes)

    model = make_model()
    set_up_teachers(train, source, make_model, params=params, model=model, graph_compiler=compiler)
    check_that_it_learns(
        train, model, lambda training: train.compute_loss(params, model, batch, compiler, training)
    )


def test_each_head_teaches_what_the_model_itself_computes(k2, load_recipe, swoosh, batch, sp):
    train, _ = load_recipe("zipformer")
    model = train.get_model(zipformer_params(train, {"use-ctc": 1, "use-attention-decoder": 1}))
    with torch.no_grad():  # Make the blank likely on some frames, and the end at some point.
        model.joiner.output_linear.weight *= 30
        model.joiner.output_linear.bias[0] += 8
    features, lengths = batch["inputs"], batch["supervisions"]["num_frames"]
    tokens = sp.encode(batch["supervisions"]["text"])
    heads = ["ctc", "transducer", "attention"]
    teachers = TokenTeachers([model] * 3, heads)(features, lengths)
    ctc, transducer, attention = teachers

    encoded, frames = model.forward_encoder(features, lengths)
    y, counts = k2.RaggedTensor(tokens), torch.tensor([len(each) for each in tokens])
    own = TokenKLLoss(teacher_weight=0)
    assert_close(own(ctc, tokens), model.forward_ctc(encoded, frames, y.values, counts))
    _, unpruned = model.forward_transducer(encoded, frames, y, counts, prune_range=99)
    assert_close(own(transducer.next_token(tokens), tokens), unpruned)
    # The decoder's own blank is no token, so its small probability is spread over the others.
    nll = model.attention_decoder.nll(encoded, frames, tokens).sum()
    assert 0 < nll - own(attention.next_token(tokens), tokens) < 0.01 * (counts + 1).sum()

    greedy = importlib.import_module("beam_search").greedy_search_batch(model, encoded, frames)
    assert transducer.best_tokens() == greedy
    assert all(len(each) > 2 for each in greedy)
    student = Scores(torch.randn(2, 200, 500), [200, 190])
    assert TokenKLLoss()(student, [None, tokens[1]], teachers) > 0
