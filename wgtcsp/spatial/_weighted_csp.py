"""The weighted CSP transformer."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from wgtcsp._state import Floats, ListOf, Maybe, State
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial._base import WeightedEstimator, filter_bank
from wgtcsp.spatial._classifier import WeightedCSPClassifier
from wgtcsp.spatial._csp import CSPOptions
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._filters import FilterBank, log_power
from wgtcsp.spatial._matrices import filtered_power, inverse_root, matrix_function, pack, shrink, weighted_sum
from wgtcsp.spatial._spectrum import is_whole
from wgtcsp.spatial._trial_set import TrialSet, check_result, read_trials


class WeightedCSP(WeightedEstimator):
    """Common spatial patterns with a learned weight for each training trial.

    A ``Pipeline`` cannot pass the weights on to the classifier, which bad trials harm as much as they harm
    the filters. For accuracy, use :class:`WeightedCSPClassifier`.

    Parameters
    ----------
    n_components : int
        The number of filters, in each band if ``bands`` lists several. It is at most the data's rank.
    objective : {"robust", "rayleigh", "uniform"}
        What the weights minimize. "robust" distrusts trials whose covariance is far from the others'.
        "rayleigh" is Eq. 11 of the paper, for reproduction. "uniform" learns no weights.
    initializer : str, wgtcsp.optimize.Optimizer or None
        The global optimizer that starts and restarts Adam: a name in ``wgtcsp.optimize.METHODS``, a
        configured optimizer, or ``None`` for Adam alone.
    max_evals : int, optional
        The initializer's budget for each start: by default 40, or 180 for "rayleigh".
    donors : Donors or "hands", optional
        Other subjects' or earlier days' trials, or built-in knowledge of the left against the right hand.
        With either, ``fit`` also works without ``y``.
    spatial_prior : bool or "auto"
        Whether to prefer smooth, focal and rhythmic sources, by reading the filters from the classifier's
        discriminant and not from the class covariances. "auto" does so with donors or ``bands="auto"``.
    bands : None, "auto" or sequence of (low, high)
        A filter bank, in Hz. With "auto", each filter learns its own weights over the bands within the
        trials' pass band, and no rate is needed.
    reg : float, str or None
        Shrinkage from 0 to 1, or a method of ``mne.compute_covariance``. Where a discriminant is fitted, it
        sets the shrinkage of the means that whiten the trials.
    log : bool or None
        For "average_power": the logarithm (``True`` or ``None``), or z-scores (``False``).
    transform_into : {"average_power", "csp_space", "tangent_space"}
        Each component's power, its signal, or the tangent vector of the components' covariance.
    rank : int, dict, "full" or None
        The dimension of the data; ``None`` estimates it.
    cov_est, cov_method_params, norm_trace, component_order
        As in ``mne.decoding.CSP``. They do not apply where the filters are read from a discriminant.
    erp_size : int
        For "rayleigh": average this many consecutive trials of a class into each ERP.
    sfreq : float, optional
        The rate of an array, by which bands are placed in Hz.
    ch_names : sequence of str, optional
        The channels of an array, for matching donors and later Epochs.
    input_type : {"auto", "epochs", "covariances"}
        What ``X`` holds. "auto" takes symmetric matrices for covariances.
    random_state : int, Generator, RandomState or None
        Seeds the initializer.

    Attributes
    ----------
    trial_weights_ : array of shape (n_trials,)
        In the order given, with a mean of 1. For "rayleigh", Eq. 11's ``a``.
    denominator_weights_ : array of shape (n_trials,) or None
        Eq. 11's ``b``.
    filters_, patterns_ : arrays of shape (n_filters, n_channels)
        ``transform`` uses the first ``n_components_``. Without ``bands``, the data's rank in all.
    filter_bands_ : array of shape (n_filters, 2)
        The lowest and the highest frequency that each filter passes, as fractions of the sampling rate.
    bands_, filter_spectra_ : arrays of shape (n_bands, 2) and (n_filters, n_bands)
        The bands, as fractions of the rate, and the factor by which each filter passes each one's power.
    evals_ : array of shape (n_filters,)
        As in MNE, the first class's share of each filter's power; with more classes, the strongest's.
    pattern_classes_ : array of shape (n_filters,)
        The index in ``classes_`` of the class in which each component is strongest.
    loss_curve_, loss_ : array, float
        The best loss so far at each of Adam's steps, and the last of them.
    donor_weights_ : array of shape (n_donors,)
        Each donor's share; they sum to 1. A donor that holds the fitted trials gets 0.
    donor_gain_ : float
        How much the donors count as a whole; 0 if the subject's labels contradict them.
    mean_, std_ : arrays of shape (n_components_,)
        The weighted mean and deviation of each component's power.
    classes_, ch_names_, ch_positions_, sfreq_, n_features_in_
        What ``fit`` saw.

    References
    ----------
    Moattari, Moradi and Boostani (2019), Empowering swarm-based optimizers by multi-scale search to enhance
    gradient descent initialization performance.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(20, 8, 200))
    >>> X[3, :2] *= 10
    >>> csp = WeightedCSP(4).fit(X, [0, 1] * 10)
    >>> int(csp.trial_weights_.argmin()), csp.transform(X).shape
    (3, (20, 4))
    """

    mean_: Array
    std_: Array
    _whiteners: list[Array] | None  # of each group of components, for tangent vectors

    _stored: ClassVar[State] = {
        "mean_": Floats("components"),
        "std_": Floats("components"),
        "_whiteners": Maybe(ListOf(Floats("sources", "sources"))),
    }

    def __init__(
        self,
        n_components: int = 6,
        *,
        objective: str = "robust",
        initializer: Any = "ohm-pso",
        max_evals: int | None = None,
        donors: Donors | str | None = None,
        spatial_prior: bool | str = "auto",
        bands: Any = None,
        reg: float | str | None = None,
        log: bool | None = None,
        transform_into: str = "average_power",
        rank: Any = None,
        cov_est: str = "concat",
        cov_method_params: dict[str, Any] | None = None,
        norm_trace: bool = False,
        component_order: str = "mutual_info",
        erp_size: int = 1,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        input_type: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.objective = objective
        self.initializer = initializer
        self.max_evals = max_evals
        self.donors = donors
        self.spatial_prior = spatial_prior
        self.bands = bands
        self.reg = reg
        self.log = log
        self.transform_into = transform_into
        self.rank = rank
        self.cov_est = cov_est
        self.cov_method_params = cov_method_params
        self.norm_trace = norm_trace
        self.component_order = component_order
        self.erp_size = erp_size
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.input_type = input_type
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the weights and the filters.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Already band-passed.
        y : array of shape (n_trials,) or None
            A label per trial; ``None`` only with donors.
        sample_weight : array of shape (n_trials,), optional
            The weights that the learned ones start from; a trial at 0 is left out.

        Returns
        -------
        self
        """
        self._check_parameters()
        trials = TrialSet.read(
            read_trials(X, self.ch_names, self.sfreq),
            y,
            sample_weight,
            input_type=self.input_type,
            needs_labels=not self.donors,
        ).averaged(self.erp_size)
        if self.component_order == "alternate" and trials.labels.max() > 1:
            raise ValueError(f'component_order="alternate" needs two classes, not {trials.labels.max() + 1}.')
        options = CSPOptions(*(getattr(self, name) for name in CSPOptions._fields))
        fitted = self._fit_filters(trials, options, has_prior=self.spatial_prior not in ("auto", False))

        bank, whiteners = filter_bank(fitted), None
        weights = trials.from_given(fitted["trial_weights_"])
        if is_whole(bank.bands):  # the covariances are at hand, which saves a pass over the samples
            power = filtered_power(bank.filters, trials.covariances)
        else:
            power = bank.power(trials.trials.data, trials.precomputed)
        if self.transform_into == "tangent_space":
            stacks = _covariances_by_group(bank, trials.trials, trials.precomputed)
            whiteners = [inverse_root(weighted_sum(weights, stack)) for stack in stacks]
        mean = weights @ power
        self.__dict__.update(
            fitted, mean_=mean, std_=np.sqrt(weights @ (power - mean) ** 2), _whiteners=whiteners
        )
        return self

    def transform(self, X: Any) -> Array:
        """The components' features.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        features : array of shape (n_trials, n_features)
            For "csp_space", signals of shape (n_trials, n_components, n_times).
        """
        trials = self._new_trials(X)
        bank = filter_bank(vars(self))
        if self.transform_into == "tangent_space":
            if self._whiteners is None:
                raise NotFittedError("Tangent features were asked for after the fit; call fit again.")
            pairs = zip(self._whiteners, _covariances_by_group(bank, trials, self._precomputed), strict=True)
            return np.hstack(
                [pack(matrix_function(shrink(w @ stack @ w, 1e-6), log_power)) for w, stack in pairs]
            )
        if self.transform_into == "csp_space":
            sources = bank.covariances(trials.data, True) if self._precomputed else bank.signals(trials.data)
            check_result(sources, trials)
            return sources
        power = bank.power(trials.data, self._precomputed)
        check_result(power, trials)
        if self.log is None or self.log:
            unit = self.mean_.mean() if self.norm_trace else 1.0  # norm_trace leaves the power in X's unit
            return log_power(power / unit) + np.log(unit)
        return (power - self.mean_) / np.where(self.std_ > 0, self.std_, 1)

    def inverse_transform(self, X: Any) -> Array:
        """Back to the sensors.

        As in MNE, power features give ``(n_trials, n_channels, n_components)``: each pattern times its
        feature. Signals in CSP space give ``(n_trials, n_channels, n_times)``.

        Parameters
        ----------
        X : array
            What ``transform`` gave.
        """
        self._check_fitted()
        if self.transform_into == "tangent_space" or (
            self._precomputed and self.transform_into == "csp_space"
        ):
            raise NotImplementedError("Only power features and signals can be taken back to the sensors.")
        X, patterns = np.asarray(X), self.patterns_[: self.n_components_].T
        ndim = 3 if self.transform_into == "csp_space" else 2
        if X.ndim != ndim or X.shape[1] != self.n_components_:
            raise ValueError(
                f"X must come from transform, with {ndim} axes and {self.n_components_} components; "
                f"its shape is {X.shape}."
            )
        return patterns @ X if ndim == 3 else X[:, None, :] * patterns

    def _fit_discriminant(self, trials: TrialSet, count: int) -> dict[str, Any]:
        own = self.get_params(deep=False)
        classifier = WeightedCSPClassifier()
        shared = {name: own[name] for name in classifier.get_params(deep=False).keys() & own.keys()}
        return classifier.set_params(**shared)._fit_discriminant(trials, count)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("transform_into", self.transform_into, ("average_power", "csp_space", "tangent_space"))
        check_option("component_order", self.component_order, ("mutual_info", "alternate"))
        check_option("cov_est", self.cov_est, ("concat", "epoch"))
        check_option("norm_trace", self.norm_trace, (False, True))
        check_option("log", self.log, (None, False, True))
        if self.log is not None and self.transform_into != "average_power":
            raise ValueError(f"log must be None when transform_into is {self.transform_into!r}.")


def _covariances_by_group(bank: FilterBank, trials: Trials, precomputed: bool) -> list[Array]:
    covariances, groups = bank.covariances(trials.data, precomputed), bank.groups()
    check_result(covariances, trials)
    return [covariances[:, rows][:, :, rows] for rows in groups == np.unique(groups)[:, None]]
