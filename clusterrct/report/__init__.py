"""A whole evaluation: from an analysis plan to tables, HTML and CSV."""

from clusterrct.report._evaluate import evaluate
from clusterrct.report._report import Report

__all__ = ["Report", "evaluate"]
