"""From settings to tasks: what each is given, and where it writes."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
