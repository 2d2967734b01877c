"""What a model file holds of every estimator that has spatial filters."""

from wgtcsp._state import Flag, Floats, Labels, ListOf, Maybe, Size, State, Text

FILTER_STATE: State = {
    "classes_": Labels("classes"),
    "n_features_in_": Size("channels"),
    "ch_names_": Maybe(ListOf(Text(), "channels")),
    "filters_": Floats("filters", "channels"),
    "patterns_": Floats("filters", "channels"),
    "n_components_": Size("components", at_most="filters"),
    "_precomputed": Flag(),
}
