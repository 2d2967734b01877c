"""Named pipelines, the peers, and users' own."""

from wgtcsp.evaluation._pipelines._adapting import (
    best_estimator,
    can_adapt,
    fit_keywords,
    predict_adaptively,
    with_sessions,
)
from wgtcsp.evaluation._pipelines._bank import JoinedBands, VotingBands, cropped
from wgtcsp.evaluation._pipelines._identity import Identity
from wgtcsp.evaluation._pipelines._lookup import resolve_pipelines
from wgtcsp.evaluation._pipelines._named import (
    CLASSIFIERS,
    PIPELINES,
    as_donor,
    channel_log_power,
    data_options,
    make_classifier,
)
from wgtcsp.evaluation._pipelines._own import estimator_spec
from wgtcsp.evaluation._pipelines._parameters import with_parameters, without_hands
from wgtcsp.evaluation._pipelines._pooling import pool_subjects, whole_subject
from wgtcsp.evaluation._pipelines._recipe import FitContext, PipelineSpec, covariances
from wgtcsp.evaluation._pipelines._yaml import pipeline_folder

# temporary aliases
Recipe = PipelineSpec
Context = FitContext
recipes_for = resolve_pipelines
own_recipe = estimator_spec
told_sessions = with_sessions
answer_in_turn = predict_adaptively
chosen = best_estimator
pool = pool_subjects
