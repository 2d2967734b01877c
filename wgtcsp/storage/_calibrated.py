"""A pipeline that knows how its recordings were read."""

import copy
import html
from dataclasses import replace
from typing import Any, Self

from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from wgtcsp.storage._calibration import Calibration, Verdict
from wgtcsp.storage._description import describe_model
from wgtcsp.storage._steps import steps_of, transformed


def _last_step_has(method: str) -> Any:
    return available_if(lambda model: hasattr(model.steps[-1][1], method))


class CalibratedPipeline(Pipeline):
    """Filters and a classifier that were fitted on recordings: what ``wgtcsp fit`` saves.

    It is a scikit-learn ``Pipeline`` that takes unfiltered trials, and prints its band, window, channels
    and classes. It comes from :func:`load_model` or :func:`wgtcsp.online.fit_model`.

    Parameters
    ----------
    steps, transform_input, memory, verbose
        As for ``sklearn.pipeline.Pipeline``.

    Attributes
    ----------
    calibration_ : object
        How the recordings were read: ``events``, ``window`` (s), ``band`` and ``notch`` (Hz), ``causal``,
        and the filtered signal's typical ``amplitude``. A slice, a clone or a new ``fit`` has none.
    verdict_ : object or None
        What held-out parts of the calibration said; printing it gives the lines of ``wgtcsp fit``. It has
        the balanced ``accuracy`` on ``n_trials``, its ``chance`` level and ``p_value``, the scores of the
        ``commands`` (as from :meth:`wgtcsp.online.LiveDecoder.replay`), the audit's ``findings``,
        ``bad_channels``, whether the model is ``ready`` for live use, and ``advice``. What could not be
        measured is ``None``, as is the verdict of a model that was stored in version 1 or 2.

    See Also
    --------
    describe_model, wgtcsp.online.LiveDecoder
    """

    calibration_: Calibration

    @property
    def verdict_(self) -> Verdict | None:
        """What the held-out parts of the calibration showed; ``None`` for a model of an earlier format."""
        return self.calibration_.verdict

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit anew on trials, as any ``Pipeline`` does.

        Parameters
        ----------
        X, y, **params
            As for ``sklearn.pipeline.Pipeline.fit``.
        """
        super().fit(X, y, **params)
        self.__dict__.pop("calibration_", None)  # these trials may have another window
        return self

    @_last_step_has("trust")
    def trust(self, X: Any, *, return_channel: bool = False) -> Any:
        """Filter the trials and say how far the classifier trusts each.

        Parameters
        ----------
        X, return_channel
            As for :meth:`wgtcsp.WeightedCSPClassifier.trust`.
        """
        return self[-1].trust(self._filtered(X), return_channel=return_channel)

    @_last_step_has("adapt")
    def adapt(self, X: Any) -> Self:
        """Return a new model whose classifier is adapted to unlabelled trials.

        Parameters
        ----------
        X
            As for :meth:`wgtcsp.WeightedCSPClassifier.adapt`.
        """
        adapted, trials = copy.copy(self), self._filtered(X)
        adapted.steps = [*copy.deepcopy(self.steps[:-1]), (self.steps[-1][0], self[-1].adapt(trials))]
        if hasattr(self, "calibration_") and (rule := self.calibration_.rule):
            adapted.calibration_ = replace(
                self.calibration_, rule=rule._replace(gate=rule.gate.adapt(trials))
            )
        return adapted

    @_last_step_has("partial_fit")
    def partial_fit(self, X: Any, y: Any) -> Self:
        """Filter labelled trials and update the classifier with them.

        Parameters
        ----------
        X, y
            As for :meth:`wgtcsp.WeightedCSPClassifier.partial_fit`.
        """
        self[-1].partial_fit(self._filtered(X), y)
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return describe_model(self) if hasattr(self, "calibration_") else super().__repr__(N_CHAR_MAX)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        if hasattr(self, "calibration_") and "text/html" in bundle:
            bundle["text/html"] = f"<pre>{html.escape(describe_model(self))}</pre>{bundle['text/html']}"
        return bundle

    def _filtered(self, X: Any) -> Any:
        return transformed(steps_of(self)[:-1], X)

    @classmethod
    def _of(cls, pipeline: Pipeline, calibration: Calibration) -> Self:
        model = cls(**pipeline.get_params(deep=False))
        model.calibration_ = calibration
        return model
