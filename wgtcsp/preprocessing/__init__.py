"""Band-pass, notch, decimation and channel scaling, as scikit-learn transformers over trials."""

from wgtcsp.preprocessing._bandpass import ChebyshevBandpass
from wgtcsp.preprocessing._decimate import Decimate
from wgtcsp.preprocessing._notch import Notch
from wgtcsp.preprocessing._scaler import ChannelScaler

__all__ = ["ChannelScaler", "ChebyshevBandpass", "Decimate", "Notch"]
