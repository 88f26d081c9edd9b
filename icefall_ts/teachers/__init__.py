"""Ensembles of frozen teachers, their stored targets, and parameter averaging."""

from icefall_ts.teachers.checkpoints import average_checkpoints
from icefall_ts.teachers.ensemble import TeacherEnsemble
from icefall_ts.teachers.generate import TargetReport, generate_targets
from icefall_ts.teachers.retiming import Retiming
from icefall_ts.teachers.storage import collate_targets
from icefall_ts.teachers.timing import timing_overlap

__all__ = [
    "Retiming",
    "TargetReport",
    "TeacherEnsemble",
    "average_checkpoints",
    "collate_targets",
    "generate_targets",
    "timing_overlap",
]
