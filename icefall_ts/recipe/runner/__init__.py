"""Resumable tasks, the processes that run them, and what they cost."""
