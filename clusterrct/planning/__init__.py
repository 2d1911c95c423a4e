"""Private: assignment and power, for a trial that has not yet been run."""
