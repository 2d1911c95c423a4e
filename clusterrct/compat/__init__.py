"""Private: the members that statsmodels has, and nothing else."""
