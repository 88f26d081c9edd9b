"""The tasks that search, choose scales on dev, and combine systems."""
