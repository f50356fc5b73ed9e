"""A verification as one self-contained HTML file."""

from xcpd._front.report.writing import write_report, write_scores

__all__ = ["write_report", "write_scores"]
