"""Targets that teachers make once, and their way from the disk into a batch."""
