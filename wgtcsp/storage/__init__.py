"""Models and donors in one versioned file, without pickle."""

from wgtcsp.storage._archive import is_model_file
from wgtcsp.storage._calibrated import CalibratedPipeline
from wgtcsp.storage._calibration import (
    REST,
    Calibration,
    CommandRule,
    CommandScores,
    Verdict,
    typical_amplitude,
)
from wgtcsp.storage._description import describe_model
from wgtcsp.storage._model import load_model, save_model, with_calibration
from wgtcsp.storage._steps import input_channels, input_rate, reference_name, steps_of, transformed

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["CalibratedPipeline", "describe_model", "is_model_file", "load_model", "save_model"]
