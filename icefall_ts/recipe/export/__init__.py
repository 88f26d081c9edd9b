"""A trained system as a folder that stands alone, and the recogniser that runs it."""
