"""Filters, references, EOG regression and scaling, as scikit-learn transformers over trials."""

from wgtcsp.preprocessing._amplitude import AmplitudeLimit
from wgtcsp.preprocessing._bandpass import ChebyshevBandpass
from wgtcsp.preprocessing._cleaning import apply_cleaning, cleaning_steps, fit_cleaning
from wgtcsp.preprocessing._decimate import Decimate
from wgtcsp.preprocessing._eog import EOGRegression
from wgtcsp.preprocessing._notch import Notch
from wgtcsp.preprocessing._reference import Rereference
from wgtcsp.preprocessing._scaler import ChannelScaler

__all__ = [
    "AmplitudeLimit",
    "ChannelScaler",
    "ChebyshevBandpass",
    "Decimate",
    "EOGRegression",
    "Notch",
    "Rereference",
    "apply_cleaning",
    "cleaning_steps",
    "fit_cleaning",
]
