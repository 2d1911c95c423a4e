"""The tables of a paper: effects and baseline balance, as text, LaTeX, HTML and Word."""
