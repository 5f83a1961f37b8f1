"""The classical methods that use paid amounts together with case reserves or claim counts."""

from triangle_glm.models.paid_incurred.case_outstanding import CaseOutstanding
from triangle_glm.models.paid_incurred.frequency_severity import FrequencySeverity
from triangle_glm.models.paid_incurred.ladders import (
    BerquistSherman,
    CountSeverity,
    berquist_sherman,
)
from triangle_glm.models.paid_incurred.munich import Munich
from triangle_glm.models.paid_incurred.paid_incurred_chain import PaidIncurredChain

__all__ = [
    "BerquistSherman",
    "CaseOutstanding",
    "CountSeverity",
    "FrequencySeverity",
    "Munich",
    "PaidIncurredChain",
    "berquist_sherman",
]
