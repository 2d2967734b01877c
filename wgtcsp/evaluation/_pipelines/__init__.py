"""Named pipelines, the peers, and users' own."""

from wgtcsp.evaluation._pipelines._adapting import (
    answer_in_turn,
    can_adapt,
    chosen,
    fit_keywords,
    told_sessions,
)
from wgtcsp.evaluation._pipelines._bank import JoinedBands, VotingBands, cropped
from wgtcsp.evaluation._pipelines._identity import Identity
from wgtcsp.evaluation._pipelines._lookup import recipes_for
from wgtcsp.evaluation._pipelines._named import (
    CLASSIFIERS,
    PIPELINES,
    as_donor,
    channel_log_power,
    data_options,
    make_classifier,
)
from wgtcsp.evaluation._pipelines._own import own_recipe
from wgtcsp.evaluation._pipelines._parameters import with_parameters, without_hands
from wgtcsp.evaluation._pipelines._pooling import pool, whole_subject
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe, covariances
from wgtcsp.evaluation._pipelines._yaml import pipeline_folder
