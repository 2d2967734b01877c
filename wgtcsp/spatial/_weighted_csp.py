"""The weighted CSP transformer."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from wgtcsp._state import Floats, State
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.spatial._base import WeightedEstimator, donor_attributes, find_donors, shared_attributes
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._input._frame import choose_frame
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._input._trials import check_result, read_trials
from wgtcsp.spatial._learn._bank import Bank
from wgtcsp.spatial._learn._patterns import discriminant_filters
from wgtcsp.spatial._learn._plain import PlainOptions, fit_plain
from wgtcsp.spatial._learn._views_fit import Borrowed, fit_views
from wgtcsp.spatial._matrices._bands import WHOLE_SPECTRUM, parse_bands
from wgtcsp.spatial._matrices._filters import Filters, log_power, sources
from wgtcsp.spatial._matrices._solve import filtered_power
from wgtcsp.spatial._weights._named import TrialWeights


class WeightedCSP(WeightedEstimator):
    """Common spatial patterns with a learned weight for each training trial.

    A ``Pipeline`` cannot pass the weights on to the classifier, which bad trials harm as much as they harm
    the filters. For accuracy, use :class:`WeightedCSPClassifier`.

    Parameters
    ----------
    n_components : int
        Filters per band; fewer if the data's rank is lower.
    objective : {"robust", "rayleigh", "uniform"}
        What the weights minimize. "robust" distrusts trials whose covariance is far from the others'.
        "rayleigh" is Eq. 11 of the paper, for reproduction. "uniform" learns no weights.
    initializer : str, wgtcsp.optimize.Optimizer or None
        The global optimizer that starts and restarts Adam: a name in ``wgtcsp.optimize.METHODS``, a
        configured optimizer, or ``None`` for Adam alone.
    max_evals : int, optional
        The initializer's budget for each start: by default 40, or 180 for "rayleigh".
    donors : Donors, optional
        Other subjects' or earlier days' trials. With them, ``fit`` also works without ``y``.
    spatial_prior : bool or "auto"
        Whether to prefer smooth, focal and rhythmic sources, by taking the filters from a ridge discriminant
        instead of the class covariances alone. Here "auto" means: with donors.
    bands : None, "auto" or sequence of (low, high)
        A filter bank, in Hz. "auto" splits the trials' own pass band in two, and needs no rate.
    reg : float, str or None
        Shrinkage from 0 to 1, or a method of ``mne.compute_covariance``. With a spatial prior or donors it is
        the shrinkage of the whitening mean, and must be a number.
    log : bool or None
        For "average_power": the logarithm (``True`` or ``None``), or z-scores (``False``).
    transform_into : {"average_power", "csp_space", "tangent_space"}
        Each component's power, its signal, or the tangent vector of the components' covariance.
    rank : int, dict, "full" or None
        The dimension of the data; ``None`` estimates it.
    cov_est, cov_method_params, norm_trace, component_order
        As in ``mne.decoding.CSP``. They do not apply with a spatial prior or donors.
    erp_size : int
        For "rayleigh": average this many consecutive trials of a class into each ERP.
    sfreq : float, optional
        The rate of an array, for ``bands`` in Hz.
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
        Each filter's band, as fractions of the sampling rate.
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

    _stored: ClassVar[State] = {"mean_": Floats("components"), "std_": Floats("components")}

    def __init__(
        self,
        n_components: int = 6,
        *,
        objective: str = "robust",
        initializer: Any = "ohm-pso",
        max_evals: int | None = None,
        donors: Donors | None = None,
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
            The prior that the learned weights start from; a trial at 0 is left out.

        Returns
        -------
        self
        """
        self._check_parameters()
        training = self._read(read_trials(X, self.ch_names, self.sfreq), y, sample_weight, self._members())
        classes, matches = find_donors(self._members(), training)
        if self.component_order == "alternate" and len(classes) > 2:
            raise ValueError(f'component_order="alternate" needs two classes, not {len(classes)}.')
        found, filters, borrowed = self._learn(training, matches)
        n_used = self.n_components * len(set(map(tuple, filters.edges.tolist())))
        bank = Bank.of(filters, n_used, training, found.weights, self.transform_into == "tangent_space")
        if self.bands is None:  # the covariances are at hand, which saves a pass over the samples
            power = filtered_power(bank.filters[:n_used], training.covariances)
        else:
            power = bank.power(training.trials, slice(n_used))
        mean = found.weights @ power
        self.__dict__.update(
            shared_attributes(training, classes, found, filters, bank),
            **donor_attributes(len(self._members()), matches, borrowed),
            mean_=mean,
            std_=np.sqrt(found.weights @ (power - mean) ** 2),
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
        used = slice(self.n_components_)
        if self.transform_into == "tangent_space":
            return self._bank().tangent(trials)
        if self.transform_into == "csp_space":
            if self._precomputed:
                return self.filters_[used] @ trials.data @ self.filters_[used].T
            signals = sources(self.filters_[used], self.filter_bands_[used], trials.data)
            check_result(signals, trials)
            return signals
        power = self._bank().power(trials, used)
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

    def _learn(
        self, training: TrainingSet, matches: list[Match]
    ) -> tuple[TrialWeights, Filters, Borrowed | None]:
        """With one band, the data's rank in filters; with more, ``n_components`` in each."""
        bands = parse_bands(self.bands)
        has_prior = bool(self.donors) if self.spatial_prior == "auto" else self.spatial_prior
        by_views = has_prior or matches
        frame = (
            choose_frame(bands, training.trials, training.covariances, training.precomputed)
            if by_views or bands
            else None
        )
        edges = frame.layout.bands if frame else WHOLE_SPECTRUM
        count = self.n_components if len(edges) > 1 else None
        if not (frame and by_views):
            options = PlainOptions(*(getattr(self, name) for name in PlainOptions._fields))
            return *fit_plain(training, edges, self.objective, self._search(), count, options), None
        if self.norm_trace or self.component_order == "alternate":
            raise ValueError("norm_trace and component_order do not apply with a spatial prior or donors.")
        fit = fit_views(training, frame, matches, self._choices())
        rank = training.rank(fit.found.weights, self.rank)
        return (
            fit.found,
            discriminant_filters(fit, fit.discriminant.regression, count or rank, rank),
            fit.borrowed,
        )

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("transform_into", self.transform_into, ("average_power", "csp_space", "tangent_space"))
        check_option("component_order", self.component_order, ("mutual_info", "alternate"))
        check_option("cov_est", self.cov_est, ("concat", "epoch"))
        check_option("norm_trace", self.norm_trace, (False, True))
        check_option("log", self.log, (None, False, True))
        if self.log is not None and self.transform_into != "average_power":
            raise ValueError(f"log must be None when transform_into is {self.transform_into!r}.")
