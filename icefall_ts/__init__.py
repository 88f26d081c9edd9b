"""Sequence-level teacher-student training and system combination for icefall."""

__version__ = "0.1.0"
