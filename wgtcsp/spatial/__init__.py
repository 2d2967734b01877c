"""Covariances, trial weights and spatial filters."""

from wgtcsp.spatial._baselines._devlaminck import DevlaminckCSP
from wgtcsp.spatial._baselines._lotte_guan import LotteGuanCSP
from wgtcsp.spatial._classifier import WeightedCSPClassifier
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._weighted_csp import WeightedCSP

__all__ = ["DevlaminckCSP", "Donors", "LotteGuanCSP", "WeightedCSP", "WeightedCSPClassifier"]
