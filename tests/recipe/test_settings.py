import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.corpora import CORPORA
from icefall_ts.recipe.settings.shipped import shipped_settings
from tests.recipe.tiny import EGS

CONF = Path(__file__).parents[2] / "egs/an4/ASR/conf"


def test_flags_override_files_and_systems_inherit(tmp_path):
    path = tmp_path / "my.yaml"
    text = "training:\r\n  epochs: 7\r\n  learning_rate: 1e-3\r\nsystems:\r\n  extra: {seed: 9}"
    path.write_text(text, encoding="utf-16")
    flags = ["training.epochs=8", "systems.student.training.epochs=3", "combinations.joint=null"]
    settings = load_settings("an4", [path], flags)
    assert settings.systems["extra"].training.epochs == 8
    assert settings.systems["student"].training.epochs == 3
    assert settings.systems["student"].training.learning_rate == 0.001
    assert list(settings.combinations) == ["ensemble"]


def student_differences(settings):
    baseline, student = vars(settings.systems["baseline"]), vars(settings.systems["student"])
    return {name for name in baseline if baseline[name] != student[name]}


@pytest.mark.parametrize("corpus", CORPORA)
def test_the_baseline_differs_from_the_student_only_in_its_criterion(corpus):
    assert student_differences(load_settings(corpus)) - {"combine"} == {"criterion", "teachers"}


@pytest.mark.parametrize(
    "files",
    [["default.yaml"], ["default.yaml", "comparison.yaml"], ["default.yaml", "papers.yaml"]],
)
def test_the_measured_student_has_no_advantage_but_its_criterion(files):
    conf = EGS / "mini_librispeech/ASR/conf"
    settings = load_settings("mini_librispeech", [conf / name for name in files])
    assert student_differences(settings) - {"temperature"} == {"criterion", "teachers", "combine"}


@pytest.mark.parametrize("corpus", CORPORA)
def test_printed_settings_read_back(tmp_path, corpus):
    flags = ["systems.baseline=null", "trees.big.leaves=900", "systems.student.model.width=7"]
    settings = load_settings(corpus, assignments=flags)
    (tmp_path / "all.yaml").write_text(format_settings(settings))
    assert load_settings(corpus, [tmp_path / "all.yaml"]) == settings


def test_the_an4_recipe_is_the_demo():
    assert load_settings("an4", [CONF / "default.yaml"]) == load_settings("an4")
    for path in CONF.glob("*.yaml"):
        assert "baseline" in load_settings("an4", [path]).systems


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "training:\n  epoch: 3",
            "bad.yaml:2: training.epoch is not a setting; did you mean epochs",
        ),
        ("seed: 1\nseed: 2", "bad.yaml:2: seed is given twice"),
        ("\ntraining: {epochs: 0}", "bad.yaml:2: training.epochs must be from 1"),
        ("training: {epochs: yes}", "must be a whole number"),
        ("training:\n  learning_rate: 0,01", "must be a number, not '0,01'"),
        ("training:\n  learning_rate: .nan", "must be a number"),
        ("topology: hmm", "must be one of chain, ctc, three-state"),
        ("model: [", "not valid YAML"),
        ("- 1", "must hold `name: value` lines"),
        ("a: &x [1]\nb: *x", "no aliases"),
        pytest.param("[" * 5000, "nest at most", id="deep"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
        ("systems: {../up: {}}", "not a usable name"),
        ("systems: {baseline: {tree: oak}}", "names 'oak'"),
        ("systems: {baseline: {teachers: student}}", "must be empty for mmi"),
        ("systems: {student: {teachers: []}}", "must name a system"),
        ("systems: {student: {teachers: student}}", "in a circle"),
        ("trees: {random-2: {}}", "second tree called random-2"),
        ("aligner: baseline", "not among: monophone"),
        ("combinations: {student: {}}", "has the name of a system"),
        ("combinations: {pair: {systems: baseline}}", "two or more"),
        ("decoding: {lm_scales: []}", "at least one number"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings("an4", [tmp_path / "bad.yaml"])


def test_bad_flags_are_named():
    with pytest.raises(InputError, match="not of the form"):
        load_settings("an4", assignments=["training.epochs"])
    with pytest.raises(InputError, match=r"^model.width=wide: model.width must be a whole"):
        load_settings("an4", assignments=["model.width=wide"])


_PIECES = [
    *["systems", "trees", "tree", "training", "epochs", "student", "teachers", "seed", "model"],
    *[": ", ":\n  ", "\n", "{", "}", "[", "]", ", ", "- ", "? ", "null", "1", "1e999", "=", "."],
    *["!!int ", "!!set ", "!!binary ", "!!bool ", "&a ", "*a", "<<", "2020-13-01", "---", "\x01"],
]


@given(st.lists(st.lists(st.sampled_from(_PIECES), max_size=12).map("".join), min_size=5))
def test_any_text_gives_settings_or_an_input_error(tmp_path_factory, texts):
    path = tmp_path_factory.getbasetemp() / "fuzz.yaml"
    for text in texts:
        path.write_text(text)
        for files, flags in (([path], []), ([], [text]), ([], [f"systems.student={text}"])):
            with suppress(InputError):
                assert load_settings("an4", files, flags).systems


@pytest.mark.parametrize(
    "text",
    ["2019", "007", "1.10", "1_000", "0x1f", "12:30", "no", "On", "2019-01-31", "2020-13-01"],
)
def test_a_setting_of_text_is_taken_as_it_was_typed(tmp_path, text):
    (tmp_path / "my.yaml").write_text(f"corpus: {{dev_set: {text}}}\nlm:\n  texts:\n  - {text}")
    settings = load_settings("kaldi", [tmp_path / "my.yaml"], [f"corpus.test_set={text}"])
    assert (settings.corpus.dev_set, settings.corpus.test_set, *settings.lm.texts) == (text,) * 3
    (tmp_path / "all.yaml").write_text(format_settings(settings))
    assert load_settings("kaldi", [tmp_path / "all.yaml"]) == settings


def test_a_system_may_be_named_by_a_number():
    flags = ["systems.1={seed: 3}", "ensembles.e={of: 1, size: 1, members: {init: 1}}"]
    member = load_settings("an4", assignments=[*flags, "model.options.depth=2"]).systems["e-1"]
    assert (member.init, member.seed, member.model.options) == ("1", 4, {"depth": 2})


@pytest.mark.parametrize("corpus", ["ami", "an4", "mgb3", "mini_librispeech"])
def test_a_recipes_settings_are_shipped_by_name(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    conf = EGS / corpus / "ASR/conf"
    published = load_settings(corpus, ["published"])
    assert published == load_settings(corpus, [conf / "default.yaml"])
    for name in {path.stem for path in conf.glob("*.yaml")} - {"default", "stock"}:
        settings = load_settings(corpus, [name])
        assert settings == load_settings(corpus, [conf / "default.yaml", conf / f"{name}.yaml"])
        assert all(Path(t.questions).is_file() for t in settings.trees.values() if t.questions)

    systems = load_settings(corpus, ["published", "stock"]).systems
    assert replace(systems["stock"], criterion="mmi") == systems["ctc"]
    assert (conf / "stock.yaml").samefile(shipped_settings(corpus)["stock"])


def test_a_name_is_the_users_file_first_and_an_unknown_one_lists_the_rest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"shipped settings: excerpts, published, .*stock"):
        load_settings("ami", ["publish"])
    (tmp_path / "published").write_text("seed: 5")
    assert load_settings("ami", ["published"]).seed == 5


def test_the_small_defaults_point_to_the_published_settings(capsys):
    def hint(*arguments):
        assert main(["run", *arguments, "--show-settings"]) == 0
        return capsys.readouterr().err

    assert hint("ami").endswith("add --config published\n")
    assert "--config ami/published" in hint("lhotse", "--config=stock")
    assert hint("ami", "--config=published") == hint("an4") == hint("synthetic") == ""


@pytest.mark.parametrize("absent", ["yaml", "lhotse", "matplotlib", "espeakng_loader"])
def test_the_demo_asks_for_its_own_extra_at_once(absent, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("ICEFALL_TS_DATA", raising=False)
    monkeypatch.setitem(sys.modules, absent, None)
    assert main(["demo", f"--exp-dir={tmp_path / 'exp'}"]) == 1
    assert "icefall_ts[demo]" in capsys.readouterr().err and not (tmp_path / "exp").exists()
