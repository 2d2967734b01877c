"""A model at work: fitted on recordings, then used on later trials, on a whole recording, or live."""

from wgtcsp.online._decoder import LiveDecoder, score_replays
from wgtcsp.online._evaluate import CommandStudyOptions, evaluate_commands
from wgtcsp.online._fit import FitOptions, collect_donors, fit_model, update_model
from wgtcsp.online._lsl import PlayOptions, StreamOptions, play, simulate_run
from wgtcsp.online._predict import PredictOptions, predict_trials
from wgtcsp.online._sliding import DecoderOptions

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
