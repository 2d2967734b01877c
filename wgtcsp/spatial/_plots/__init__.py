"""The estimators' plot methods, and the drawing that the report shares with them."""

from wgtcsp.spatial._plots._components import SpatialPlots
from wgtcsp.spatial._plots._weights import WeightPlots

__all__ = ["SpatialPlots", "WeightPlots"]
