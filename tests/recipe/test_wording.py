"""What the table says of each system, and what it advises for a student that loses."""

import re

import pytest

from icefall_ts.recipe import load_settings
from icefall_ts.recipe.report.advice import advice_for
from icefall_ts.recipe.report.table import table_notes
from icefall_ts.recipe.report.wording import describe_in_words

STUDENT = "criterion: sequence-kl, teachers: [teacher-1, teacher-2]"


def test_systems_that_differ_are_described_in_other_words():
    changes = {
        "plain": "",
        "warm": "temperature: 2",
        "balanced": "temperature: 2, balanced: true",
        "mixed": "temperature: 2, teacher_weight: 0.6",
        "no-l2": "temperature: 2, training: {l2_weight: 0}",
        "unread": "temperature: 2, seed: 5, model: {cells: 3}",
    }
    flags = [f"systems.{name}={{{STUDENT}, {change}}}" for name, change in changes.items()]
    settings = load_settings("kaldi", assignments=flags)
    words = {name: describe_in_words(settings, name) for name in ("student", *changes)}
    assert words == {
        "student": "sequence KL (sum), greedy tree",
        "plain": "sequence KL (sum), greedy tree, teachers teacher-1 teacher-2",
        "warm": "sequence KL (sum), temperature 2, greedy tree",
        "balanced": "sequence KL (sum), temperature 2, greedy tree, balanced",
        "mixed": "sequence KL (sum), temperature 2, teacher weight 0.6, greedy tree",
        "no-l2": "sequence KL (sum), temperature 2, greedy tree, l2 weight 0",
        "unread": "sequence KL (sum), temperature 2, greedy tree",
    }


@pytest.mark.parametrize("student_wer", [9.0, 11.0])
def test_a_student_that_loses_gets_flags_that_work(student_wer):
    flags = ["systems.student.temperature=2"]
    settings = load_settings("kaldi", assignments=flags)
    rows = {
        "baseline": {"dev": {"wer": 10.0}, "updates": 100},
        "teacher-1": {"dev": {"wer": 12.0}, "updates": 50},
        "student": {"dev": {"wer": student_wer}, "updates": 100},
    }
    assert advice_for(settings, "teacher-1", rows) == []
    steps = advice_for(settings, "student", rows)
    if student_wer < 10:
        assert steps == []
        return
    rows["student"]["advice"] = steps
    (note,) = table_notes({"systems": rows})
    assert note.startswith("student does not beat baseline") and "12.00, against 10.00" in note
    advised = [a or b for a, b in re.findall(r"--set (?:'(.*?)'|([\w.=]+))", note)]
    mended = load_settings("kaldi", assignments=[*flags, *advised]).systems["student"]
    assert mended.balanced and mended.trials and mended.combine == "product"
