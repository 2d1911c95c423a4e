"""The analysis plan: its settings, their checks and its file."""
