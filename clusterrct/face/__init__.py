"""Private: what model.py and results.py need to look like statsmodels."""
