"""CSP whose filters are a part shared within a cluster of subjects plus the subject's own part."""

from collections.abc import Sequence
from itertools import product
from typing import Any, ClassVar

import numpy as np

from wgtcsp._state import Integers, Number, State
from wgtcsp._types import Array
from wgtcsp._validation import check_count
from wgtcsp.spatial._baselines._base import MultisubjectCSP, in_turns, read_penalties
from wgtcsp.spatial._baselines._multisubject import Solution, multisubject_filters
from wgtcsp.spatial._donors._collection import Donors

_SHARED_PENALTIES = (1e-3, 1e-1)
_OWN_PENALTIES = (1e-1, 1e-3, 1e-2, 1.0, 10.0)
_RANGE = (1e-10, 1e10)  # at 0 the split of a filter into its two parts would be arbitrary


class DevlaminckCSP(MultisubjectCSP):
    """Devlaminck's multisubject CSP, as described by Moattari, Moradi and Boostani (2019), Eq. 9.

    Each subject's filter is ``w = u + v``: ``u`` is shared by the subjects of one cluster, and ``v`` is
    the subject's own. The parts and the clusters maximise the sum, over the subject and the donors, of
    ``w' C1 w / (w' C2 w + shared_penalty |u|^2 + own_penalty |v|^2)``. ``transform`` gives log-power.

    Parameters
    ----------
    n_components : int
        Number of filters; at most the rank of the data are kept. The classes take turns as ``C1``.
    donors : Donors or None
        The other subjects, each with all of the subject's classes. One that holds the trials being fitted
        is left out.
    shared_penalty, own_penalty : float, sequence of float or None
        The paper's lambda 1 and lambda 2, from 1e-10 to 1e10, in units of a channel's mean power. A large
        ``own_penalty`` gives the shared filter; a large ``shared_penalty`` with a small ``own_penalty`` gives
        the subject's plain CSP. Among several pairs, an inner 5-fold cross-validation of LDA on the
        training trials chooses. By default (0.001, 0.1) and (0.1, 0.001, 0.01, 1, 10) are tried. With fewer
        than three trials of a class the first values are taken.
    n_clusters : int
        The paper's K; 1 shares each filter among all subjects.
    input_type : {"auto", "epochs", "covariances"}
        What ``X`` holds; ``"auto"`` takes symmetric matrices for covariances.
    ch_names : sequence of str or None
        Names of an array's channels, to match the donors' by name.

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_components_, n_channels)
    shared_penalty_, own_penalty_ : float
    clusters_ : ndarray of shape (n_components_, n_subjects)
        For each filter, the cluster of the subject (first) and of each donor that was used.
    classes_ : ndarray of shape (n_classes,)

    Notes
    -----
    Departures from the paper, and what it leaves open:

    - Each subject's covariances are divided by their mean power, and not each trial's by its trace (Eq. 6).
      Units drop out just the same, and the limit of no sharing is exactly plain CSP.
    - Eq. 9 gives one filter. For the next, the sources found so far are regressed out of each subject's
      ``C1``. Demanding orthogonality instead would leave no shared filter once subjects outnumber channels.
    - The paper has two classes. With more, ``C2`` is the mean of the other classes.
    - The paper uses gradient descent. Here each step maximises a lower bound exactly, which needs no step
      size and never lowers the objective, and subjects move to the cluster that serves them best. The search
      starts from Ward clusters of the subjects' class differences, and its optimum is a local one.
    - Filters lie in the span of the subject's own data, which may be rank deficient.

    Examples
    --------
    >>> X, other = np.random.default_rng(0).normal(size=(2, 20, 8, 100))
    >>> y = np.arange(20) % 2
    >>> DevlaminckCSP(4, donors=Donors.from_subjects([(other, y)])).fit_transform(X, y).shape
    (20, 4)
    """

    _stored: ClassVar[State] = {
        "shared_penalty_": Number(),
        "own_penalty_": Number(),
        "clusters_": Integers("filters", None),
    }

    def __init__(
        self,
        n_components: int = 6,
        *,
        donors: Donors | None = None,
        shared_penalty: float | Sequence[float] | None = None,
        own_penalty: float | Sequence[float] | None = None,
        n_clusters: int = 2,
        input_type: str = "auto",
        ch_names: Sequence[str] | None = None,
    ) -> None:
        self.n_components = n_components
        self.donors = donors
        self.shared_penalty = shared_penalty
        self.own_penalty = own_penalty
        self.n_clusters = n_clusters
        self.input_type = input_type
        self.ch_names = ch_names

    def _candidates(self) -> Array:
        check_count("n_clusters", self.n_clusters)
        shared = read_penalties("shared_penalty", self.shared_penalty, _SHARED_PENALTIES, *_RANGE)
        own = read_penalties("own_penalty", self.own_penalty, _OWN_PENALTIES, *_RANGE)
        return np.array(list(product(shared, own)))

    def _trial_filters(self, means: Array, candidates: Array) -> Array:
        return self._solve(means, candidates, max_iter=12, tol=1e-4).filters[:, :, 0]

    def _final_filters(self, means: Array, penalties: Array) -> Array:
        solution = self._solve(means, penalties[None], max_iter=200, tol=1e-8)
        self.shared_penalty_, self.own_penalty_ = penalties.tolist()
        self.clusters_ = solution.clusters[0]
        return solution.filters[0, :, 0]

    def _solve(self, means: Array, penalties: Array, **stopping: Any) -> Solution:
        n_classes = means.shape[1]
        per_class = -(-self.n_components_ // n_classes)
        rests = (means.sum(axis=1, keepdims=True) - means) / (n_classes - 1)
        by_class = [
            multisubject_filters(means[:, c], rests[:, c], penalties, per_class, self.n_clusters, **stopping)
            for c in range(n_classes)
        ]
        return Solution(
            *(in_turns(np.array(part), self.n_components_) for part in zip(*by_class, strict=True))
        )
