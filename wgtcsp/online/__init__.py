"""A model at work: fitted on recordings, then used on later trials, on a whole recording, or live."""

from wgtcsp.online._commands._study import evaluate_commands
from wgtcsp.online._fit import collect_donors, fit_model, update_model
from wgtcsp.online._live._decoder import LiveDecoder
from wgtcsp.online._live._play import play, simulate_run
from wgtcsp.online._live._replay import score_replays
from wgtcsp.online._options import (
    CommandStudyOptions,
    DecoderOptions,
    FitOptions,
    PlayOptions,
    PredictOptions,
    StreamOptions,
)
from wgtcsp.online._predict import predict_trials

# The public names. The other imports above are for the layers that build on this one.
__all__ = [
    "LiveDecoder",
    "collect_donors",
    "evaluate_commands",
    "fit_model",
    "play",
    "predict_trials",
    "score_replays",
    "simulate_run",
    "update_model",
]
