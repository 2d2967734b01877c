"""A model at work: fitted on recordings, then used on later trials, on a whole recording, or live."""

from wgtcsp.online._fit import collect_donors, fit_model, update_model
from wgtcsp.online._live._decoder import LiveDecoder
from wgtcsp.online._predict import predict_trials

__all__ = ["LiveDecoder", "collect_donors", "fit_model", "predict_trials", "update_model"]
