"""Data, models, training and reports for whole experiments."""
