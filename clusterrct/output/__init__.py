"""Private: summaries, tables and their writers, and plots."""
