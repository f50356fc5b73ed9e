"""The nonconformity flow: from a start to the level set of a score."""

from xcpd._numerics.flow.batch import STATUS_MEANINGS
from xcpd._numerics.flow.members import SOLVERS, Members, flow_members, score_fields
from xcpd._numerics.flow.repulsion import Repulsion, check_repulsion

__all__ = [
    "SOLVERS",
    "STATUS_MEANINGS",
    "Members",
    "Repulsion",
    "check_repulsion",
    "flow_members",
    "score_fields",
]
