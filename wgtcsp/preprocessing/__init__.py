"""Filters, references, EOG regression and scaling, as scikit-learn transformers over trials."""

from wgtcsp.preprocessing._amplitude import AmplitudeLimit
from wgtcsp.preprocessing._bandpass import ChebyshevBandpass
from wgtcsp.preprocessing._base import TrialTransformer, resolve_sfreq, same_rate
from wgtcsp.preprocessing._chain import (
    FilterChain,
    Preprocessing,
    apply_cleaning,
    cleaning_steps,
    fit_cleaning,
)
from wgtcsp.preprocessing._copies import (
    CopyIndex,
    Signals,
    condensed,
    find_fingerprints,
    fingerprints,
    group_copies,
    group_covariances,
)
from wgtcsp.preprocessing._decimate import Decimate
from wgtcsp.preprocessing._electrodes import DECORATION, standard_name, standard_positions
from wgtcsp.preprocessing._eog import EOGRegression, eog_channels, parse_eog
from wgtcsp.preprocessing._notch import Notch
from wgtcsp.preprocessing._reference import Rereference
from wgtcsp.preprocessing._scaler import ChannelScaler
from wgtcsp.preprocessing._trials import (
    Trials,
    as_trials,
    channel_key,
    check_finite,
    check_one_kind,
    epochs_in,
    factorize,
    good_data_channels,
    in_fitted_order,
    match_channels,
)

# The public names. The other imports above are for the layers that build on this one.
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
