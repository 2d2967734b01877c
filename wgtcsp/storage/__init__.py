"""Models and donors in one versioned file, without pickle."""

from wgtcsp.storage._archive import is_model_file
from wgtcsp.storage._calibrated import CalibratedPipeline
from wgtcsp.storage._description import describe_model
from wgtcsp.storage._model import load_model, save_model

__all__ = ["CalibratedPipeline", "describe_model", "is_model_file", "load_model", "save_model"]
