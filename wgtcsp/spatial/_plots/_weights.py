"""The estimators' plot of their trial weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from wgtcsp._types import Array
from wgtcsp.spatial._plots._drawing import draw_trial_weights, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class WeightPlots:
    """``plot_trial_weights`` for an estimator with ``trial_weights_``."""

    trial_weights_: Array

    def plot_trial_weights(self, y: Any = None, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the weight of each training trial, in the order given to ``fit``.

        Parameters
        ----------
        y : array of shape (n_trials,), optional
            The training labels, to colour the trials by class.
        axes : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        show : bool, default True
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.pyplot as plt

        check_is_fitted(self, "trial_weights_")
        if y is not None and np.shape(y) != self.trial_weights_.shape:
            raise ValueError(
                f"y has shape {np.shape(y)} but the estimator was fitted on "
                f"{len(self.trial_weights_)} trials; pass the training labels."
            )
        ax: Any = plt.subplots(figsize=(8, 3), layout="constrained")[1] if axes is None else axes
        draw_trial_weights(ax, self.trial_weights_, None if y is None else np.asarray(y))
        return shown(ax.figure, show)
