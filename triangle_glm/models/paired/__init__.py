"""The classical methods that use paid amounts together with case reserves or claim counts."""

from triangle_glm.models.paired.berquist_sherman import berquist_sherman
from triangle_glm.models.paired.case_outstanding import CaseOutstanding
from triangle_glm.models.paired.frequency_severity import FrequencySeverity
from triangle_glm.models.paired.munich import Munich
from triangle_glm.models.paired.paid_incurred_chain import PaidIncurredChain

__all__ = [
    "CaseOutstanding",
    "FrequencySeverity",
    "Munich",
    "PaidIncurredChain",
    "berquist_sherman",
]
