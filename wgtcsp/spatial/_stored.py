"""What a model file holds of the estimators."""

from wgtcsp._state import Flag, Floats, Integers, Labels, ListOf, Maybe, Number, Record, Size, State, Text
from wgtcsp.spatial._input._frame import Frame
from wgtcsp.spatial._learn._alignment import Reference
from wgtcsp.spatial._learn._faults import Limits
from wgtcsp.spatial._learn._kernel import Terms
from wgtcsp.spatial._learn._prior import SpatialPrior
from wgtcsp.spatial._learn._view_model import Knowledge, ViewModel
from wgtcsp.spatial._matrices._views import Layout

FILTER_STATE: State = {
    "classes_": Labels("classes"),
    "n_features_in_": Size("channels"),
    "ch_names_": Maybe(ListOf(Text(), "channels")),
    "ch_positions_": Maybe(Floats("channels", 3)),
    "filters_": Floats("filters", "channels"),
    "patterns_": Floats("filters", "channels"),
    "evals_": Floats("filters", finite=False),
    "pattern_classes_": Maybe(Integers("filters", index_of="classes")),
    "n_components_": Size("components", at_most="filters"),
    "_precomputed": Flag(),
}

WEIGHTED_STATE: State = {
    **FILTER_STATE,
    "sfreq_": Maybe(Number(positive=True)),
    "filter_bands_": Floats("filters", 2),
    "_whiteners": Maybe(ListOf(Floats("sources", "sources"))),
    "trial_weights_": Floats("trials"),
    "denominator_weights_": Maybe(Floats("trials")),
    "loss_curve_": Floats(None, finite=False),
    "loss_": Number(finite=False),
    "donor_weights_": Floats("donors"),
    "donor_gain_": Number(),
}

_REFERENCE = Record(
    Reference,
    means=Floats("views", "channels", "channels"),
    whiteners=Floats("views", "channels", "channels"),
    centres=Floats("views", "pairs"),
    limits=Record(Limits, loudest=Number(positive=True), quietest=Floats("channels")),
    distances=Floats(2),
)
_LAYOUT = Record(
    Layout,
    views=Floats("views", 4),
    weights=Floats("views"),
    bands=Floats(None, 2),
    members=Integers("views"),
    counts=ListOf(Size()),
)
_VIEW_MODEL = Record(
    ViewModel,
    frame=Record(Frame, layout=_LAYOUT, unit=Number(positive=True), n_times=Size()),
    shrinkage=Number(),
    prior=Record(SpatialPrior, smoother=Floats("channels", "channels"), focus=Floats("pairs")),
    terms=Record(
        Terms,
        view=Integers("terms", index_of="views"),
        smooth=Integers("terms"),
        weight=Floats("terms"),
        spread=Floats("terms", "terms"),
    ),
    earlier=Record(
        Knowledge,
        reference=_REFERENCE,
        coefficients=Floats("classes", "views", "pairs"),
        intercepts=Floats("classes"),
        regression=Floats("classes", "views", "pairs"),
        n_trials=Number(),
    ),
    reference=Maybe(_REFERENCE),
    recent=Maybe(Floats(None, "views", "pairs")),
    labelled=Maybe(Floats("labelled trials", "views", "pairs")),
    labels=Maybe(Integers("labelled trials", index_of="classes")),
)

CLASSIFIER_STATE: State = {
    "coef_": Floats("classes", "features"),
    "intercept_": Floats("classes"),
    "views_": Maybe(Floats("views", 4)),
    "view_weights_": Maybe(Floats("views")),
    "_view_model": Maybe(_VIEW_MODEL),
    "_recent_logits": Maybe(Floats(None, "classes")),
}
