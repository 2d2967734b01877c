"""Covariances, trial weights and spatial filters."""

from wgtcsp.spatial._base import WeightedEstimator, without_donor_check
from wgtcsp.spatial._baselines._devlaminck import DevlaminckCSP
from wgtcsp.spatial._baselines._lotte_guan import LotteGuanCSP
from wgtcsp.spatial._classifier import WeightedCSPClassifier, assess_trials
from wgtcsp.spatial._donors._collection import Donors, assume_disjoint, find_donor_trials
from wgtcsp.spatial._donors._hands import CLASSES, HANDS, _signs, hand_labels
from wgtcsp.spatial._matrices import diagonal_places, inverse_root, matrix_function, pack, trial_covariances
from wgtcsp.spatial._plots._drawing import (
    COLOURS,
    add_legend,
    band_label,
    colour,
    draw_trial_weights,
    peak_values,
)
from wgtcsp.spatial._plots._montage import mappable
from wgtcsp.spatial._weighted_csp import WeightedCSP
from wgtcsp.spatial._weights._trials import OBJECTIVES

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["DevlaminckCSP", "Donors", "LotteGuanCSP", "WeightedCSP", "WeightedCSPClassifier"]
