"""Ensembles, inheritance between systems, and the settings that cannot go together."""

import re
from pathlib import Path

import pytest

from icefall_ts.errors import InputError
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.plan.decoding import plan_decoding
from icefall_ts.recipe.plan.training import Plan, graph_folder

ALL_METHODS = Path(__file__).parents[2] / "egs/an4/ASR/conf/papers.yaml"


@pytest.fixture
def load(tmp_path):
    def from_text(text):
        (tmp_path / "my.yaml").write_text(text)
        return load_settings("synthetic", [tmp_path / "my.yaml"])

    return from_text


def test_ensembles_are_written_out(load):
    settings = load("""
        ensembles:
          forest: {method: trees, trees: [random, greedy], members: {model: {width: 7}}}
          seeds: {of: teacher-2, size: 2}
          late: {method: checkpoints, of: seeds, size: 2}
          small: {method: students, of: forest-2, size: 3}
        systems: {student: {teachers: [late, small]}}
        combinations: {forest: {systems: forest}}
    """)
    systems = settings.systems
    forest = [systems[name] for name in settings.combinations["forest"].systems]
    assert [each.tree for each in forest] == [*(f"random-{n}" for n in range(1, 5)), "greedy"]
    assert len({each.seed for each in forest}) == 5
    assert [systems[f"seeds-{n}"].seed for n in (1, 2)] == [3, 4]
    *late, small = (systems[name] for name in systems["student"].teachers)
    assert [(x.init, x.checkpoint) for x in late] == [
        (f"seeds-{n}", k) for n in (1, 2) for k in (1, 2)
    ]
    assert {each.tree for each in (*late, small)} == {"random-2"} and small.model.width == 7
    assert [systems[name].checkpoint for name in small.teachers] == [1, 2, 3]


def test_all_methods_read_back_as_printed(load):
    settings = load_settings("synthetic", [ALL_METHODS])
    assert load(format_settings(settings)) == settings
    mpe = settings.systems["tandem-mpe"]
    assert (mpe.model.network, mpe.model.bottleneck, mpe.augmentation.stretch) == ("tandem", 26, 0)


def test_no_task_comes_at_a_stage_before_its_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(ALL_METHODS.parents[1])
    settings = load_settings("synthetic", [ALL_METHODS], ["lang.lexicon=corpus"])
    plan = Plan(tmp_path, settings, *plan_data("synthetic", None, tmp_path, settings), "cpu")
    plan_decoding(plan)
    plan.settle_stages()
    tasks = plan.tasks
    assert all(b.stage <= a.stage for a in tasks.values() for b in tasks.values() if a.reads(b))
    stages = [tasks[name].stage for name in ("trees/greedy", "trees/d2", "models/word-samples")]
    assert stages == [3, 4, 5]
    assert graph_folder(settings, "student") == "graphs/baseline" != graph_folder(settings, "d1")


def test_a_missing_file_of_questions_stops_the_run_at_once(load, tmp_path):
    settings = load(f"tree: {{questions: {tmp_path / 'absent'}}}")
    with pytest.raises(InputError, match=r"trees\.greedy\.questions: there is no file"):
        run_experiment("synthetic", None, tmp_path / "exp", settings)


CTC = "ctc: {tree: monophone, topology: ctc}"
WORDS = "criterion: word-kl, teachers: baseline"
PAIR = "systems: [baseline, student]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("systems: {a: {criterion: mpe}}", "names 'mpe', which is not among: mmi, bmmi"),
        ("systems: {a: {boost: 0.3}}", "boost is not read by mmi, only by bmmi"),
        ("systems: {a: {criterion: lattice-mmi}}", "init must name the system"),
        ("systems: {a: {init: b}}", "names 'b'"),
        ("systems: {a: {init: b}, b: {init: a}}", "in a circle"),
        ("systems: {a: {init: baseline, tree: random-1}}", "must be those of baseline"),
        ("systems: {a: {init: baseline, model: {width: 5}}}", "width must be .*, as in baseline"),
        ("systems: {a: {criterion: none, init: baseline, checkpoint: 99}}", "keeps its last"),
        ("systems: {a: {criterion: maximum-likelihood, init: baseline}}", "with a bottleneck"),
        ("systems: {a: {model: {network: tandem}}}", "maximum-likelihood must make"),
        (
            "systems: {a: {criterion: lattice-mpe, init: baseline, augmentation: {stretch: 0.1}}}",
            "be 0",
        ),
        ("systems: {a: {topology: ctc}}", "the tree greedy is for chain"),
        ("systems: {a: {decoding: {lm_scales: []}}}", "a.decoding.lm_scales must hold"),
        ("systems: {student: {weights: [1, 2]}}", "2 weights were given for 4 systems"),
        ("systems: {monophone: {criterion: cross-entropy}}", "in a circle"),
        (f"systems: {{{CTC}, student: {{teachers: ctc}}}}", "ctc has ctc; only word-kl"),
        ("trees: {a: {topology: ctc}}", "needs alignments in the ctc topology"),
        ("trees: {a: {method: directed}}", "must name a system"),
        ("trees: {a: {systems: baseline}}", "must be empty"),
        ("trees: {greedy: {method: directed, systems: baseline}}", "in a circle"),
        ("ensembles: {baseline: {}}", "has the name of a system"),
        ("ensembles: {teacher: {}}", "a second system called teacher-1"),
        ("ensembles: {a: {of: nobody}}", "names 'nobody'"),
        ("ensembles: {a: {method: trees}}", "must name a tree"),
        ("\nensembles: {a: {members: {sed: 1}}}", "my.yaml:2: systems.a-1.sed is not a setting"),
        (f"combinations: {{a: {{{PAIR}, weights: [0, 0]}}}}", "not all zero"),
        ("model: {network: feed-forward, speaker_embedding: 8}", "only for a tdnn, cnn-tdnn"),
        ("model: {bidirectional: true}", "only for a tdnn-lstm"),
        ("model: {network: tdnn-lstm, bidirectional: true, causal: true}", "that is not causal"),
        ("model: {network: cnn-tdnn, channels: [8]}", "at least two convolutions"),
        ("systems: {baseline: {copies: 1}}", "not read by mmi, only by sequence-kl"),
        ("systems: {student: {copies: 3, training: {epochs: 2}}}", "must be at most 2"),
        ("augmentation: {mix: 0.5}", "mix makes speech that has no transcript"),
        ("systems: {student: {teacher_weight: 0.5, augmentation: {splice: 1}}}", "no transcript"),
        (
            "systems: {a: {criterion: lattice-mmi, init: baseline, augmentation: {speed: 0.1}}}",
            "be 0",
        ),
        ("systems: {a: {training: {xent_branch: true, xent_weight: 0}}}", "xent_weight above 0"),
        ("systems: {a: {criterion: ctc, training: {xent_branch: true}}}", "not read by ctc"),
        (f"systems: {{a: {{{WORDS}, normalise: lm}}}}", "only with `shared_lm: true`"),
        (f"systems: {{a: {{{WORDS}, shared_lm: true, hypothesis_lm: decoding}}}}", "be unigram"),
        (f"systems: {{a: {{{WORDS}, shared_lm: true, hypotheses: samples}}}}", "must be lm"),
        (f"systems: {{a: {{{WORDS}, shared_lm: true, training: {{leaky_hmm: 1}}}}}}", "no leak"),
        ("ensembles: {a: {method: snapshots}}", "keeps 0; set its training.snapshots"),
        ("seeds: 2\nsystems: {student-seed-2: {}}", "a second system called student-seed-2"),
        ("combinations: {ensemble: {mixing: linear}}", "not read by mbr, only by joint"),
        ("combinations: {joint: {lattices_of: baseline}}", "only by mbr, cnc, rover"),
        ("combinations: {ensemble: {lattices_of: nobody}}", "names 'nobody'"),
        (
            "combinations: {joint: {method: log-linear, variance: 1, variances: 1}}",
            "cannot go with",
        ),
        ("combinations: {joint: {method: cross-adaptation}}", "must be two"),
        (f"systems: {{{CTC}}}\ncombinations: {{joint: {{systems: [baseline, ctc]}}}}", "topology"),
    ],
)
def test_misfits_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_the_manual_s_settings_load(load):
    page = (ALL_METHODS.parents[4] / "docs/experiment-settings.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", page, flags=re.DOTALL)
    assert len(examples) == 8
    for example in examples:
        assert load(example).systems.keys() > load("").systems.keys()
