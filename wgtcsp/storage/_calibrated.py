"""A pipeline that knows how its recordings were read."""

from typing import Self

from sklearn.pipeline import Pipeline

from wgtcsp.storage._calibration import Calibration


class CalibratedPipeline(Pipeline):
    """Filters and a classifier, with the window and the events that they were fitted on."""

    calibration_: Calibration

    @classmethod
    def _of(cls, pipeline: Pipeline, calibration: Calibration) -> Self:
        model = cls(**pipeline.get_params(deep=False))
        model.calibration_ = calibration
        return model
