"""Archives as they come, turned into one aligned form."""

from xcpd._labels.cases.cases import LEAD, TIME, Cases
from xcpd._labels.cases.pairing import MatchedCases
from xcpd._labels.fields.parsed_input import Labelled
from xcpd._labels.layout import Layout

__all__ = ["LEAD", "TIME", "Cases", "Labelled", "Layout", "MatchedCases"]
