"""What a loss learns from. Each source plans the tasks that it needs, and supplies each batch."""
