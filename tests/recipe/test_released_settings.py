"""Settings that were released keep their meaning, so that an upgrade retrains nothing."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

from icefall_ts.recipe.settings.data import CorpusSettings
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.settings.training import TrainingSettings

ROOT = Path(__file__).parents[2]
FILES = (ROOT / "tests/data/released-settings.txt").read_text().splitlines()


@pytest.mark.parametrize(("path", "digest"), [line.split() for line in FILES])
def test_a_released_file_keeps_its_values(path, digest):
    """Other values belong in a file with another name."""
    values = json.dumps(yaml.safe_load((ROOT / path).read_text()), sort_keys=True)
    assert hashlib.sha256(values.encode()).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("section", "last", "count"),
    [
        (CorpusSettings, "max_awd", 19),
        (TrainingSettings, "optimizer", 13),
        (SystemSettings, "decoding", 25),
    ],
)
def test_new_settings_move_no_positional_argument(section, last, count):
    positional = [field.name for field in fields(section) if not field.kw_only]
    assert positional.index(last) == count - 1
