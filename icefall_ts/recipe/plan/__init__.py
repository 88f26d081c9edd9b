"""From settings to tasks: what each is given, and where it writes."""
