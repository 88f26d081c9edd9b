"""Hugging Face's recognisers as teachers: tiny random ones, and two real ones by name."""

import configparser
import copy
import json
import math
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from egs.shared.guide import DOCS
from icefall_ts import (
    InputError,
    MissingDependencyError,
    MmiTrainingGraphCompiler,
    PretrainedTeacher,
    Scores,
    TokenKLLoss,
    WordKLLoss,
)
from icefall_ts.teachers.cuts import Utterance
from icefall_ts.teachers.models.pretrained_ctc import _with_word_start, prefix_search
from icefall_ts.teachers.models.pretrained_text import (
    in_case,
    without_punctuation,
    without_sentence_marks,
)
from icefall_ts.teachers.models.pretrained_tokens import match_tokens
from tests.losses.token_oracle import ctc_sequences
from tests.oracle import assert_close, gradient, randn

LETTERS = ["<s>", "<pad>", "</s>", "<unk>", "|", "X", "Y", "Z"]
PIECES = ["X", "Y", "Ġ", "ĠX", "ĠY", "7", ","]
PROMPT = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
AUDIO = [randn(length, seed=length, scale=0.1).detach().numpy() for length in (4000, 2400)]


@pytest.fixture(scope="module")
def hf():
    return pytest.importorskip("transformers", reason="needs the extra `pretrained`")


@pytest.fixture(scope="module")
def ctc(hf, tmp_path_factory):
    """A folder, and the model and front end that were saved in it."""
    folder = tmp_path_factory.mktemp("ctc")
    (folder / "vocab.json").write_text(json.dumps({s: i for i, s in enumerate(LETTERS)}))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    sizes |= {"conv_dim": [4, 4], "conv_kernel": [40, 20], "conv_stride": [40, 20]}
    sizes |= {"num_attention_heads": 2, "num_conv_pos_embedding_groups": 2}
    torch.manual_seed(0)
    config = hf.Wav2Vec2Config(vocab_size=8, pad_token_id=1, initializer_range=1.0, **sizes)
    model, front_end = hf.Wav2Vec2ForCTC(config).eval(), hf.Wav2Vec2FeatureExtractor()
    for part in (model, front_end, hf.Wav2Vec2CTCTokenizer(folder / "vocab.json")):
        part.save_pretrained(folder)
    return folder, model, front_end


@pytest.fixture(scope="module")
def whisper(hf, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whisper")
    vocabulary = {s: i for i, s in enumerate([*PIECES, "<|endoftext|>", *PROMPT])}
    tokenizer = hf.WhisperTokenizer(vocabulary, [("Ġ", "X"), ("Ġ", "Y")])
    sizes = {"d_model": 8, "max_source_positions": 50, "max_target_positions": 10}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 8}
    ids = {"pad_token_id": 7, "bos_token_id": 7, "eos_token_id": 7, "decoder_start_token_id": 8}
    config = hf.WhisperConfig(
        vocab_size=12, init_std=0.5, begin_suppress_tokens=None, **sizes, **ids
    )
    torch.manual_seed(1)
    model = hf.WhisperForConditionalGeneration(config).eval()
    front_end = hf.WhisperFeatureExtractor(chunk_length=1)
    for part in (model, front_end, tokenizer):
        part.save_pretrained(folder)
    return folder, model, front_end


@torch.no_grad()
def own_ctc(ctc, samples):
    """[T, 5]: the model's log posteriors of nothing, the space, X, Y and Z."""
    _, model, front_end = ctc
    inputs = front_end(samples, sampling_rate=16000, return_tensors="pt")
    log_p = model(**inputs).logits[0].log_softmax(1)
    return torch.cat([log_p[:, :4].logsumexp(1, keepdim=True), log_p[:, 4:]], dim=1)


@torch.no_grad()
def own_whisper(whisper, samples, tokens):
    _, model, front_end = whisper
    features = front_end(samples, sampling_rate=16000, return_tensors="pt").input_features
    history = torch.tensor([[8, 9, 10, 11, *tokens]])
    return model(features, decoder_input_ids=history).logits[0, 3:].log_softmax(1)


def test_ctc_scores_come_in_the_students_order(ctc, tmp_path):
    (tmp_path / "tokens.txt").write_text("<blk> 0\nz 1\n<space> 2\nx 3\ny 4\n<sos/eos> 5\n#0 6\n")
    teacher = PretrainedTeacher(ctc[0], tmp_path / "tokens.txt").train()
    padded = torch.nn.utils.rnn.pad_sequence([torch.tensor(x) for x in AUDIO], batch_first=True)
    for scores in (teacher(AUDIO), teacher(padded, [4000, 2400])):
        assert (scores.lengths.tolist(), scores.num_outputs) == ([5, 3], 6)
        for row, length, samples in zip(scores.log_probs, scores.lengths, AUDIO):
            assert_close(row[:length, [0, 2, 3, 4, 1]], own_ctc(ctc, samples))
            assert (row[:length, 5] == -math.inf).all()
    assert teacher.symbols == ["|", "X", "Y", "Z"]

    x, loss_fn = randn(2, 9, 6), TokenKLLoss()
    assert gradient(loss_fn(Scores(x, [9, 8]), [[3, 2, 4], None], [scores]), x).isfinite().all()
    assert loss_fn.metrics["dropped"] == 0


def test_cuts_are_heard_at_the_models_rate(ctc, tmp_path):
    import soundfile
    from lhotse import Recording

    def tone(rate):
        return np.sin(2 * np.pi * 330 * np.arange(rate // 2) / rate) * np.hanning(rate // 2) / 2

    soundfile.write(tmp_path / "a.wav", tone(8000), 8000, subtype="FLOAT")
    cut = Recording.from_file(tmp_path / "a.wav").to_cut()
    teacher = PretrainedTeacher(ctc[0], ["<blk>", "|", "X", "Y", "Z"])
    heard = teacher([cut]).log_probs
    assert_close(heard, teacher([tone(8000)], sample_rate=8000).log_probs, 1e-4)
    assert_close(heard[0].exp(), own_ctc(ctc, tone(16000)).exp(), 0.05)
    assert teacher([np.zeros(0), np.zeros(5)]).log_probs.isfinite().all()


@pytest.mark.parametrize(
    ("heard", "expected"),
    [([0, 2, 1, 3, 3, 1, 0], [1, 2, 1, 3]), ([1, 0, 2, 0, 2], [1, 2, 2]), ([0, 1, 0], [])],
)
def test_spaces_after_words_become_marks_before_them(heard, expected):
    log_p = _with_word_start((6 * torch.eye(4)[heard]).log_softmax(1), space=1, blank=0)
    assert_close(log_p.exp().sum(1), torch.ones(len(heard) + 1))
    assert TokenKLLoss().token_sequences([Scores(log_p[None], [len(log_p)])]) == [expected]


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_prefix_search_ranks_all_sequences(seed):
    log_p = randn(5, 3, seed=seed).detach().log_softmax(1)
    exact = ctc_sequences(log_p, blank=1)
    assert prefix_search(log_p.numpy(), 1, 100) == sorted(exact, key=lambda y: -exact[y])


def test_a_ctc_models_lists_teach_words(ctc, toy_lang):
    lists = PretrainedTeacher(ctc[0]).nbest(AUDIO, size=200)
    exact = {}
    for tokens, log_p in ctc_sequences(own_ctc(ctc, AUDIO[1])).items():
        text = " ".join("".join("- XYZ"[token] for token in tokens).split())
        exact[text] = exact.get(text, 0) + log_p.exp().item()
    assert list(lists[1])[:3] == sorted(exact, key=exact.get, reverse=True)[:3]
    assert_close([math.exp(each) for each in lists[1].values()], [exact[t] for t in lists[1]], 1e-4)

    short = PretrainedTeacher(ctc[0], case="lower").nbest(AUDIO, size=2)
    assert [len(each) for each in short] == [2, 2]
    assert all(text == text.lower() for text in short[0])
    compiler = MmiTrainingGraphCompiler(toy_lang)
    student = Scores(randn(2, 20, compiler.num_outputs), [20, 20])
    best = [dict(list(each.items())[:4]) for each in lists]
    assert WordKLLoss(compiler)(student, teachers=[best]) > 0


def test_whisper_follows_the_students_tokens(whisper):
    table = ["<blk>", ",", "7", "▁Y", "▁X", "▁", "Y", "X", "<unk>"]  # Whisper's ids, reversed.
    posterior = PretrainedTeacher(whisper[0], table)(AUDIO)
    tokens = [[4, 6, 1], [3]]
    log_p = posterior.next_token(tokens)
    for b, y in enumerate(tokens):
        expected = own_whisper(whisper, AUDIO[b], [7 - token for token in y])[:, :8].flip(1)
        assert_close(log_p[b, : len(y) + 1, :8], expected.log_softmax(1))

    greedy = posterior.best_tokens()
    assert any(greedy)
    for rows, y in zip(posterior.next_token(greedy), greedy):
        assert rows[: len(y)].argmax(1).tolist() == y

    student, loss_fn = Scores(randn(2, 20, 9), [20, 20]), TokenKLLoss(reduction="none")
    assert loss_fn(student, [[4], None], [posterior]).all()
    for unfollowable in ([4, 8, 4], [4, 3] * 4):
        assert (loss_fn(student, [unfollowable, [4]], [posterior]) > 0).tolist() == [False, True]


def test_whispers_lists_hold_its_own_probabilities(whisper, hf):
    teacher = PretrainedTeacher(
        whisper[0], normalise=lambda text: text.replace(" ", "Ġ"), case=None
    )
    recogniser = teacher.recogniser
    beams = recogniser.search(recogniser.encode(teacher._utterances(AUDIO, None, 16000)), 3, [])
    for b, found in enumerate(teacher.nbest(AUDIO, size=3)):
        expected = {}
        for y in beams[3 * b : 3 * b + 3]:
            total = own_whisper(whisper, AUDIO[b], y)[range(len(y) + 1), [*y, 7]].sum().exp()
            text = "".join(PIECES[token] for token in y)
            expected[text] = expected.get(text, 0) + total.item()
        assert len(found) > 1
        assert found == pytest.approx({t: math.log(p) for t, p in expected.items()}, abs=1e-4)
    spoken = PretrainedTeacher(whisper[0]).nbest(AUDIO, size=6)
    assert set("".join(text for each in spoken for text in each)) <= set("XY ")
    own = PretrainedTeacher(whisper[0], normalise="own", case=None).nbest(AUDIO, size=6)
    assert set("".join(text for each in own for text in each)) <= set("xy7 ")


def test_the_manuals_examples_run(ctc, whisper, toy_lang, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, tiny in [("facebook/wav2vec2-base-960h", ctc), ("openai/whisper-tiny", whisper)]:
        shutil.copytree(tiny[0], name)  # A folder of that name comes before the hub.
    (tmp_path / "data/lang_char").mkdir(parents=True)
    (tmp_path / "data/lang_char/tokens.txt").write_text("<blk> 0\n| 1\nX 2\nY 3\nZ 4\n")
    compiler = MmiTrainingGraphCompiler(toy_lang)
    names = {"device": "cpu", "batch": {"supervisions": {"cut": AUDIO}}, "graph_compiler": compiler}
    names |= {"log_probs": randn(2, 9, 5), "lengths": [9, 8], "tokens": [[2, 1, 3], None]}
    names["dense_fsa_vec"] = Scores(randn(2, 30, compiler.num_outputs), [30, 30])
    page = (DOCS / "teachers.md").read_text(encoding="utf-8")
    by_tokens, by_words = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    exec(by_tokens, names)
    assert names["loss"] > 0
    exec(by_words, names)  # A random Whisper writes no word of the toy's, so this loss may be 0.
    assert [bool(hypotheses) for hypotheses in names["nbest"]] == [True, True]
    assert names["loss"].isfinite()


def test_punctuation_goes_and_words_stay():
    text = " 'Well,' he said—don’t [music] over-do it… café (laughs) नमस्ते!"
    assert without_punctuation(text) == "Well he said don't over do it café नमस्ते"


def test_normalising_never_parts_or_respells_a_word():
    words = "می\u200cروم ශ්\u200dරී col·legi צה״ל ג׳"
    assert without_punctuation(f"«{words}», ab\u00adc \u200f.") == f"{words} abc"
    spelled = f"{words} peut-être 's po' $ams"
    assert without_sentence_marks(f"¿{spelled}? - [UNK]") == spelled
    assert in_case("bir kız", "upper", "tr") == "BİR KIZ"
    assert in_case("BİR KIZ", "lower", "tr") == "bir kız"


@pytest.fixture(scope="module")
def multilingual(hf, whisper, tmp_path_factory):
    """Makes a folder whose model also has French, no speech, and an added word, as ids 12 to 15."""
    symbols = [*PIECES, "<|endoftext|>", *PROMPT, "<|fr|>", "<|translate|>", "<|nospeech|>"]
    tokenizer = hf.WhisperTokenizer({s: i for i, s in enumerate(symbols)}, [("Ġ", "X"), ("Ġ", "Y")])
    tokenizer.add_tokens([" new"])

    def make(favourite=None, **settings):
        folder, config = tmp_path_factory.mktemp("whisper"), copy.deepcopy(whisper[1].config)
        config.vocab_size, config.tie_word_embeddings = 16, False
        torch.manual_seed(1)
        model = hf.WhisperForConditionalGeneration(config).eval()
        if favourite is not None:  # It gets a logit of 30 everywhere.
            norm = model.model.decoder.layer_norm
            norm.weight.data[0], norm.bias.data[0] = 0, 1
            model.proj_out.weight.data[favourite] = 30 * torch.eye(8)[0]
        for part in (model, whisper[2], tokenizer):
            part.save_pretrained(folder)
        path = folder / "generation_config.json"
        stored = json.loads(path.read_text()) | {"_from_model_config": False}
        path.write_text(json.dumps(stored | settings))
        return folder

    return make


@pytest.mark.parametrize(
    ("settings", "given", "of_cut", "expected"),
    [
        ({"language": "french"}, None, "English", [12, 10]),
        ({"language": "<|fr|>", "task": "translate"}, "en", None, [9, 13]),
        ({"forced_decoder_ids": [[1, 12], [2, 13]]}, None, None, [12, 13]),
        ({"favourite": 9}, None, "fr-CA", [12, 10]),
        ({"favourite": 9}, None, None, [9, 10]),
        ({"favourite": 12}, None, "Klingon", [12, 10]),
    ],
)
def test_whispers_language_and_task(multilingual, settings, given, of_cut, expected):
    whisper = PretrainedTeacher(multilingual(**settings), language=given).recogniser
    prompts = whisper.encode([Utterance("u", AUDIO[0], 16000, of_cut)]).prompts
    assert prompts.tolist() == [[8, *expected, 11]]


def test_whisper_writes_an_added_word(multilingual):
    folder = multilingual(favourite=15)
    teacher = PretrainedTeacher(folder, table := ["<blk>", *PIECES, "Ġnew"])
    assert teacher.symbols == table[1:]
    assert set(next(iter(teacher.nbest(AUDIO[:1])[0])).split()) == {"NEW"}
    assert set(teacher(AUDIO[:1]).best_tokens()[0]) == {8}


def test_whisper_says_nothing_in_silence(multilingual):
    teacher = PretrainedTeacher(multilingual(favourite=14), ["<blk>", *PIECES, "Ġnew"])
    assert list(teacher.nbest(AUDIO[:1])[0]) == [""]
    posterior = teacher(AUDIO)
    assert posterior.best_tokens() == [[], []]
    ends = posterior.next_token([[], [1]])[:, 0, 0].exp()
    assert ends[0] == 1 and ends[1] < 0.9  # A transcript shows that there is speech.
    sure = PretrainedTeacher(multilingual(favourite=14, logprob_threshold=-100.0))
    assert any(sure.nbest(AUDIO[:1])[0])


def test_a_symbol_with_no_text_may_be_in_the_table_or_not(tmp_path):
    for text, expected in [("<blk> 0\na 1\n 2\n", {0: 1, 1: 2}), ("<blk> 0\na 1\n", {0: 1})]:
        (tmp_path / "tokens.txt").write_text(text)
        found = match_tokens({"a": 0, "": 1}, [], tmp_path / "tokens.txt", 0, "it")
        assert found.to_student == expected


def test_a_ctc_models_blank_is_the_one_that_it_was_trained_with(ctc, tmp_path, caplog):
    folder = shutil.copytree(ctc[0], tmp_path / "tuned")
    for path in folder.glob("*token*.json"):
        path.unlink()
    renamed = ["[PAD]" if symbol == "<pad>" else symbol for symbol in LETTERS]
    (folder / "vocab.json").write_text(json.dumps({s: i for i, s in enumerate(renamed)}))
    assert PretrainedTeacher(folder, language="fr").nbest(AUDIO) == PretrainedTeacher(ctc[0]).nbest(
        AUDIO
    )
    assert "'fr' has no effect" in caplog.text


@pytest.mark.parametrize(
    ("files", "lacking"),
    [("tokenizer*", "tokenizer"), ("preprocessor*", "feature extractor"), ("model.*", "weights")],
)
def test_an_incomplete_folder_is_told_what_it_lacks(whisper, tmp_path, files, lacking):
    folder = shutil.copytree(
        whisper[0], tmp_path / "a", ignore=shutil.ignore_patterns(files, "vocab*")
    )
    with pytest.raises(InputError, match=f"lacks its {lacking}"):
        PretrainedTeacher(folder)


def test_a_mismatch_of_tokens_lists_them(ctc):
    message = "Only the teacher has 1: Z. Only the student has 2: ' ▁XY. .*WordKLLoss"
    with pytest.raises(InputError, match=message):
        PretrainedTeacher(ctc[0], ["<blk>", "<unk>", "▁", "X", "Y", "'", "▁XY"])
    with pytest.raises(InputError, match=r"teacher has 2: A B\. Only the student has 1: b\."):
        match_tokens({"a": 0, "A": 1, "B": 2}, [], ["<blk>", "a", "b"], 0, "it")
    with pytest.raises(InputError, match=r"student has 100: t0 t1 .* and 40 more"):
        match_tokens({}, [], ["<blk>", *(f"t{n}" for n in range(100))], 0, "it")


def test_bad_models_and_audio(hf, ctc, whisper, tmp_path):
    hf.Wav2Vec2Model(ctc[1].config).save_pretrained(tmp_path / "headless")
    teacher = PretrainedTeacher(whisper[0])
    for call, message in [
        (lambda: PretrainedTeacher(tmp_path / "absent"), "absent: no such folder"),
        (lambda: PretrainedTeacher(tmp_path), "cannot be loaded as a CTC model or Whisper"),
        (lambda: PretrainedTeacher(tmp_path / "headless"), "lack lm_head"),
        (lambda: PretrainedTeacher(whisper[0], language="xx"), "no language 'xx'"),
        (lambda: PretrainedTeacher(ctc[0], ["a"], blank=3), "blank is 3"),
        (lambda: teacher(AUDIO), "needs the student's table"),
        (lambda: teacher.nbest([AUDIO[0], np.zeros(24000)]), "utterance 1 lasts 1.5 s"),
        (lambda: teacher.nbest(torch.zeros(2, 30, 80)), "not features"),
        (lambda: teacher.nbest([np.zeros(9, np.int16)]), "between -1 and 1"),
        (lambda: teacher.nbest([np.full(9, np.nan)]), "not numbers"),
        (lambda: teacher.nbest(AUDIO, [4000, 4000]), "utterance 1 has length 4000"),
        (lambda: teacher.nbest([]), "audio must be a list"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.fixture(scope="module")
def speech(shared):
    """Two short utterances of LibriSpeech, as cuts, and their texts."""
    from lhotse import Recording

    folder = shared / "corpora/mini_librispeech/dev"
    lines = sorted(line for path in folder.rglob("*.txt") for line in path.read_text().splitlines())
    texts = dict(line.split(" ", 1) for line in lines if 7 <= len(line.split()) <= 10)
    names = list(texts)[:2]
    cuts = [Recording.from_file(next(folder.rglob(f"{name}.*"))).to_cut() for name in names]
    return cuts, [texts[name] for name in names]


def word_errors(hypotheses, texts):
    from kaldialign import edit_distance

    return sum(edit_distance(t.split(), h.split())["total"] for h, t in zip(hypotheses, texts))


@pytest.mark.pretrained
def test_wav2vec2_teaches_letters_on_real_speech(hf, speech):
    cuts, texts = speech
    table = ["<blk>", "<sos/eos>", "<unk>", "▁", *"abcdefghijklmnopqrstuvwxyz'"]
    teacher = PretrainedTeacher("facebook/wav2vec2-base-960h", table)
    tokens = [[table.index(c) for c in f" {text}".lower().replace(" ", "▁")] for text in texts]
    scores = teacher(cuts)
    assert TokenKLLoss().token_sequences([scores]) == tokens
    assert TokenKLLoss(teacher_weight=0)(scores, tokens) < 2
    lists = teacher.nbest(cuts)
    print(lists)
    assert [next(iter(each)) for each in lists] == texts


@pytest.mark.pretrained
def test_whisper_teaches_words_and_tokens_on_real_speech(hf, speech):
    cuts, texts = speech
    teacher = PretrainedTeacher("openai/whisper-tiny")
    lists = teacher.nbest(cuts)
    print(lists)
    assert word_errors([next(iter(each)) for each in lists], texts) <= 4
    assert all(-15 < max(each.values()) < 0 for each in lists)

    table = ["<blk>", *teacher.symbols]
    posterior = PretrainedTeacher("openai/whisper-tiny", table, normalise="own")(cuts)
    tokens = posterior.best_tokens()
    written = ["".join(table[token] for token in y).replace("Ġ", " ") for y in tokens]
    assert word_errors([without_punctuation(text).upper() for text in written], texts) <= 4
    assert TokenKLLoss(teacher_weight=0)(posterior.next_token(tokens), tokens) < 20
    assert (
        teacher.recogniser.own_normalisation("Twenty colours, isn't it?") == "20 colors is not it"
    )


@pytest.mark.parametrize(
    ("version", "has_torch", "failure"),
    [
        ("4.44.2", True, None),
        ("5.27.1", False, None),
        ("4.53.0", True, ValueError("Due to a vulnerability, we require users to upgrade torch")),
        ("4.57.1", True, AttributeError("module 'torch' has no attribute 'compiler'")),
    ],
)
def test_a_transformers_that_cannot_work_is_told_from_one_that_can(
    version, has_torch, failure, monkeypatch
):
    stand_in = mock.Mock(__version__=version, is_torch_available=lambda: has_torch)
    stand_in.AutoConfig.from_pretrained.side_effect = failure
    monkeypatch.setitem(sys.modules, "transformers", stand_in)
    extras = configparser.ConfigParser()
    extras.read(Path(__file__).parents[2] / "setup.cfg")
    wanted = extras["options.extras_require"]["pretrained"].strip()
    with pytest.raises(MissingDependencyError, match=f"Keep your torch.*pip install '{wanted}'"):
        PretrainedTeacher("some/model")
