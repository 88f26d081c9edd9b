"""The further runs of a system: with other seeds, and the trials from which dev chooses."""
