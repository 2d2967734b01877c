"""Whether the brain did what the task implies: changes of power, their side, and the regions of the scalp."""

from wgtcsp.evaluation._physiology._erd import BANDS, describe_subject
from wgtcsp.evaluation._physiology._interpretation import Agreement, lateralisation, pattern_agreement
from wgtcsp.evaluation._physiology._scalp import channel_regions, hand_channels, scalp_regions, sided_classes

__all__ = [
    "BANDS",
    "Agreement",
    "channel_regions",
    "describe_subject",
    "hand_channels",
    "lateralisation",
    "pattern_agreement",
    "scalp_regions",
    "sided_classes",
]
