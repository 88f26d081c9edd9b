"""Whole experiments: from a corpus to teachers, a student and a report."""

# The check for the extra comes before the imports that need it.
# ruff: noqa: E402

from icefall_ts.errors import require

for _package in ("yaml", "soundfile"):
    require(_package, "Install it with: pip install 'icefall_ts[recipe]'")

from icefall_ts.recipe.config import load_settings
from icefall_ts.recipe.criteria import Criterion
from icefall_ts.recipe.export.folder import export_system
from icefall_ts.recipe.export.recogniser import Recogniser
from icefall_ts.recipe.models.hybrid import FeedForward, log_state_priors
from icefall_ts.recipe.models.tandem import Tandem
from icefall_ts.recipe.pipeline import run_experiment
from icefall_ts.recipe.report.results import format_results
from icefall_ts.recipe.settings.experiment import Settings
from icefall_ts.recipe.settings.training import ModelSettings

__all__ = [
    "Criterion",
    "FeedForward",
    "ModelSettings",
    "Recogniser",
    "Settings",
    "Tandem",
    "export_system",
    "format_results",
    "load_settings",
    "log_state_priors",
    "run_experiment",
]
