"""Targets that teachers make once, and their way from the disk into a batch."""

from icefall_ts.teachers.stored import lhotse_reader

lhotse_reader.register()
