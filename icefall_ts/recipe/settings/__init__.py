"""What an experiment can be told: its settings, their types and limits, and their checks."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
