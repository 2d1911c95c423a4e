"""Private: tests and intervals, from formulas and from re-randomization."""
