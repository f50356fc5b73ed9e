"""What users want from an ensemble: probabilities, quantiles and area means."""

from xcpd._workflow.products.over_area import area_mean
from xcpd._workflow.products.over_members import probability, quantile

__all__ = ["area_mean", "probability", "quantile"]
