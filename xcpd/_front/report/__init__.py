"""A verification as one self-contained HTML file."""

from xcpd._front.report.writing import raw_scores, write_report, write_scores

__all__ = ["raw_scores", "write_report", "write_scores"]
