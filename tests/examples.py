"""The files and variables that each page of the manual takes for granted, in a toy language."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import lhotse
import numpy as np
import pytest
import torch

from icefall_ts import (
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TeacherEnsemble,
    TokenKLLoss,
    formats,
)
from icefall_ts.compile import DecodingGraph, prepare_phone_lang, token_sequences, write_token_lm
from icefall_ts.decode import BeamSearch, mbr_decode, write_lattices
from icefall_ts.formats.files import write_text
from icefall_ts.formats.tensors import read_tensors, write_tensors
from icefall_ts.recipe import FeedForward, ModelSettings
from icefall_ts.teachers import generate_targets
from icefall_ts.teachers.cuts import read_cuts
from tests.deploy.serving import Listener
from tests.teachers.helpers import Model, features_of, write_cuts
from tests.toy import random_tree

REFERENCES = {"u1": ["X", "Y", "Z"], "u2": ["Y", "X"]}
ARPA = "\\data\\\nngram 1=5\n\\1-grams:\n-99 <s>\n-0.6 </s>\n-0.6 X\n-0.6 Y\n-0.6 Z\n\\end\\\n"


def frames(num_outputs):
    return {name: 3 * torch.randn(12, num_outputs) for name in REFERENCES}


def decoding(lang_dir, texts):
    shutil.copytree(lang_dir, "lang")
    write_text("3gram.arpa.gz", ARPA)
    write_text("4gram.arpa.gz", ARPA)
    tree, other = random_tree("chain", 2, 0), random_tree("ctc", 2, 1)
    tree.save("tree.npz")
    other.save("other-tree.npz")
    formats.write_frame_scores("scores.npz", frames(tree.num_leaves))
    formats.write_frame_scores("other-scores.npz", frames(other.num_leaves + 1))
    log_probs = torch.randn(2, 12, tree.num_leaves)
    cuts = [SimpleNamespace(id=name) for name in REFERENCES]
    return {
        "tree": tree,
        "log_probs": log_probs,
        "lengths": [12, 9],
        "cuts": cuts,
        "log_probs_of": lambda _: log_probs[0],
    }


def combination(lang_dir, texts):
    names = decoding_and_lattices(lang_dir, texts)
    formats.write_transcripts("dev.txt", REFERENCES)
    compiler = MmiTrainingGraphCompiler(lang_dir)
    DecodingGraph.compile(lang_dir, "3gram.arpa.gz", "ctc").save("ctc-graph.npz")
    for seed, system in enumerate("ab"):
        tree = names[f"tree_{system}"] = random_tree("chain", 2, seed)
        tree.save(f"{system}-tree.npz")
        names[f"scores_{system}"] = Scores(torch.randn(2, 12, tree.num_leaves), [12, 9])
        for part in ("scores", "dev", "test"):
            formats.write_frame_scores(f"{system}-{part}.npz", frames(tree.num_leaves))
        formats.write_frame_scores(f"{system}-ctc.npz", frames(compiler.num_outputs))
    return names | {
        "compiler": compiler,
        "network": FeedForward(8, compiler.num_outputs, ModelSettings(width=16, layers=1)),
        "features": torch.randn(2, 60, 8),
        "lengths": torch.tensor([60, 48]),
        "hypotheses": texts,
    }


def lattices(lang_dir, texts):
    write_text("lm.arpa", ARPA)
    words = formats.read_symbols(shutil.copy(lang_dir / "words.txt", "."))
    graph = DecodingGraph.compile(lang_dir, "lm.arpa", "chain")
    for system in "abc":
        decoded = BeamSearch(graph).decode_corpus(frames(graph.num_outputs[0]))
        found = {name: result.lattice for name, result in decoded}
        write_lattices(f"{system}.npz", found)
        timed = {name: mbr_decode(lattice).timed_words() for name, lattice in found.items()}
        formats.write_ctm(f"{system}.ctm", timed)
    for path, format in {"lat.1.gz": "kaldi", "slf-folder/": "slf", "fsa.pt": "k2"}.items():
        write_lattices(path, found, format, words)
    write_text("c.nbest", "u1 -1.5 -2 X Y\nu2 -1 -1 Y\n")
    fsa_vec = SimpleNamespace(as_dict=lambda: read_tensors("fsa.pt"))
    return {"fsa_vec": fsa_vec, "words": words, "utterance_ids": list(found)}


def decoding_and_lattices(lang_dir, texts):
    reason = "needs the extra `onnx`, which the extra `dev` has"
    for package in ("onnx", "onnxruntime"):
        pytest.importorskip(package, reason=reason)
    names = decoding(lang_dir, texts) | lattices(lang_dir, texts)
    return names | {"model": Listener(names["tree"].num_leaves, bins=80)}


def scoring(lang_dir, texts):
    formats.write_transcripts("ref.txt", REFERENCES)
    for number, name in enumerate(["hyp", "old", "new", "a", "b", "c"]):
        formats.write_transcripts(f"{name}.txt", REFERENCES | {"u2": ["Y"] * number})
    formats.write_recogs("recogs-test-clean.txt", REFERENCES, REFERENCES)
    said = [
        lhotse.SupervisionSegment(name, name, 0, 1, text=" ".join(words))
        for name, words in REFERENCES.items()
    ]
    cuts = [lhotse.MonoCut(each.id, 0, 1, 0, [each]) for each in said]
    lhotse.CutSet.from_cuts(cuts).to_file("cuts.jsonl.gz")
    write_text("ref.stm", "show 1 ann 0 2 X (Y)\n")
    write_text("hyp.ctm", "show 1 0.5 0.2 X\n")
    return {}


def teachers(lang_dir, texts):
    compiler = MmiTrainingGraphCompiler(lang_dir)
    model = Model(compiler.num_outputs)
    for path in ("exp2/epoch-30.pt", "epoch-29.pt", "epoch-30.pt"):
        write_tensors(path, {"model": model.state_dict()})
    Path("exp1").mkdir()
    torch.jit.script(model).save("exp1/cpu_jit.pt")
    ensemble = TeacherEnsemble([Model(compiler.num_outputs, seed=1)])
    report = generate_targets(write_cuts(Path.cwd(), 2), ensemble, SequenceKLLoss(compiler), "out")
    token_kl = TokenKLLoss(temperature=2.0)
    report = generate_targets(
        report.manifest, ensemble, token_kl, "more", tokenize=lambda _: [1, 2]
    )
    cuts = sorted(read_cuts(report.manifest), key=lambda cut: -cut.duration)
    feature, feature_lens = features_of(cuts)
    scores = Scores(*model(feature, feature_lens))
    segments = torch.tensor([[row, 0, size] for row, size in enumerate(scores.lengths.tolist())])
    return {
        "model": model,
        "get_ctc_model": lambda params: Model(compiler.num_outputs),
        "params": SimpleNamespace(subsampling_factor=3),
        "device": "cpu",
        "graph_compiler": compiler,
        "teacher_trees": None,
        "train_dl": torch.utils.data.DataLoader(
            lhotse.dataset.K2SpeechRecognitionDataset(), None, sampler=[lhotse.CutSet(cuts)]
        ),
        "feature": feature,
        "feature_lens": feature_lens,
        "supervision_segments": segments,
        "dense_fsa_vec": scores,
    }


def trees(lang_dir, texts):
    """The toy language has too few contexts for a forest, so this page gets a larger one."""
    phones, random = ["AH", "T", "S", "K", "IY", "N", "OW", "L"], np.random.default_rng(0)
    prepare_phone_lang("lang", [formats.Pronunciation(phone, (phone,)) for phone in phones])
    texts = [" ".join(random.choice(phones, 30)) for _ in range(20)]
    write_token_lm("lang", token_sequences("lang", texts))
    compiler = MmiTrainingGraphCompiler("lang", topology="chain")
    scores = Scores(torch.randn(20, 90, compiler.num_outputs), [90] * 20)
    features, aligned = torch.randn(20, 90, 3), compiler.align(scores, texts)
    training_set = zip(features, aligned, map(str.split, texts), random.random((20, 2, 30)))
    return {
        "lang_dir": "lang",
        "texts": texts,
        "compiler": compiler,
        "scores": scores,
        "features": features,
        "training_set": training_set,
    }


SET_UPS = {
    "combination": combination,
    "decoding": decoding_and_lattices,
    "scoring": scoring,
    "teachers": teachers,
    "lang-and-trees": trees,
}
