"""Frozen teachers of every kind, their retiming and stored targets, and parameter averaging."""

from icefall_ts.teachers.checkpoints import average_checkpoints
from icefall_ts.teachers.ensemble import TeacherEnsemble
from icefall_ts.teachers.generate import TargetReport, generate_targets
from icefall_ts.teachers.heads import TokenTeachers
from icefall_ts.teachers.manifest import read_targets
from icefall_ts.teachers.pretrained import PretrainedTeacher
from icefall_ts.teachers.retiming import Retiming
from icefall_ts.teachers.storage import collate_targets
from icefall_ts.teachers.timing import timing_overlap
from icefall_ts.teachers.token_storage import collate_token_targets

__all__ = [
    "PretrainedTeacher",
    "Retiming",
    "TargetReport",
    "TeacherEnsemble",
    "TokenTeachers",
    "average_checkpoints",
    "collate_targets",
    "collate_token_targets",
    "generate_targets",
    "read_targets",
    "timing_overlap",
]
