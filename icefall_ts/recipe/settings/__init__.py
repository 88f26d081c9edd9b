"""What an experiment can be told: its settings, their types and limits, and their checks."""
