"""A fitted model over views: predicting, trusting, adapting and learning on."""

from typing import NamedTuple, Self

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._input._frame import Frame
from wgtcsp.spatial._learn._adapt import adapted_reference
from wgtcsp.spatial._learn._alignment import Aligned, Reference, align
from wgtcsp.spatial._learn._discriminant import Evidence, learn_discriminant, linear_scores
from wgtcsp.spatial._learn._kernel import Terms
from wgtcsp.spatial._learn._logits import score_gain
from wgtcsp.spatial._learn._prior import SpatialPrior
from wgtcsp.spatial._learn._recording import summary_weights
from wgtcsp.spatial._learn._views_fit import ViewsFit
from wgtcsp.spatial._matrices._covariance import class_shares
from wgtcsp.spatial._matrices._linear import targets
from wgtcsp.spatial._weights._search import Search

_MAX_LABELLED = 200  # trials that partial_fit keeps, before they join the earlier knowledge
_LOST = 0.15  # the credibility below which a prediction is little more than a guess
_BLOCK_VALUES = 2**23  # of features held at once in a prediction


class Knowledge(NamedTuple):
    """What has been learned from labels."""

    reference: Reference
    coefficients: Array  # (n_classes, n_views, n_pairs), for the logits ...
    intercepts: Array
    regression: Array  # ... and for the targets
    n_trials: float


class Decision(NamedTuple):
    """For each trial."""

    logits: Array
    trust: Array
    channel: Array  # to blame, or -1
    credibility: Array  # 1, falling to 0 as the logits are drawn to zero
    dead: Array  # whether the channel to blame is dead

    def complaint(self, ch_names: list[str] | None) -> str:
        """What a user must hear of. Passing artefacts are repaired in silence."""
        lost = self.credibility < _LOST
        if lost.any():
            return (
                "Some trials are unlike any in training, so their classes are guesses. Check the unit, the "
                "filtering and the electrodes; trust(X) shows which trials, and adapt(X) follows a new day."
            )
        dead = [
            str(index) if ch_names is None else ch_names[index]
            for index in np.unique(self.channel[self.dead])
        ]
        return (
            f"Channel {', '.join(dead)} is dead in some trials, which are decoded without it." if dead else ""
        )


class ViewModel(NamedTuple):
    """Immutable, so that an adapted model can share it with its parent."""

    frame: Frame
    shrinkage: float
    prior: SpatialPrior
    terms: Terms
    earlier: Knowledge
    reference: Reference | None = None  # the present one, if it is not the earlier
    recent: Array | None = None  # the views of the latest trials given to ``adapted`` ...
    labelled: Array | None = None  # ... and to ``updated``
    labels: Array | None = None

    @classmethod
    def of(cls, fit: ViewsFit, shrinkage: float, n_trials: float) -> Self:
        """What must be kept of ``fit``."""
        found, recording = fit.discriminant, fit.recording
        earlier = Knowledge(
            recording.reference, found.coefficients, found.intercepts, found.regression, n_trials
        )
        terms = fit.terms if found.term_weights is None else fit.terms._replace(weight=found.term_weights)
        return cls(fit.frame, shrinkage, recording.prior, terms, earlier)

    def aligned(self, trials: Trials) -> Aligned:
        """The trials in the present reference's space."""
        return align(self.frame.stacks(trials), self.reference or self.earlier.reference)

    def decide(self, trials: Trials, coefficients: Array, intercepts: Array) -> Decision:
        """Each trial is judged by itself."""
        size = max(1, _BLOCK_VALUES // coefficients.shape[1])
        blocks = (
            trials._replace(data=trials.data[at : at + size]) for at in range(0, len(trials.data), size)
        )
        decisions = [_decide(self.aligned(block), coefficients, intercepts) for block in blocks]
        return Decision(*map(np.concatenate, zip(*decisions, strict=True)))

    def adapted(self, trials: Trials) -> Self:
        """Aligned on these trials and on the latest of those before."""
        stacks = self.frame.stacks(trials)
        before = self.recent if self.recent is not None else self.labelled
        if before is not None:
            stacks = np.concatenate([before, stacks])[-max(len(stacks), tuning.RECENT_TRIALS) :]
        reference = adapted_reference(self.earlier.reference, stacks, None, self.shrinkage)
        return self._replace(reference=reference, recent=stacks[-tuning.RECENT_TRIALS :].copy())

    def updated(
        self, trials: Trials, labels: Array, classifier: str, search: Search | None
    ) -> "tuple[Self, Update | None]":
        """With these trials added to the labelled ones, and what they teach, unless they are too few."""
        stacks, earlier = self.frame.stacks(trials), self.earlier
        if self.labelled is not None and self.labels is not None:
            stacks, labels = np.concatenate([self.labelled, stacks]), np.concatenate([self.labels, labels])
        if np.bincount(labels, minlength=len(earlier.intercepts)).min() < 2:
            return self._replace(labelled=stacks, labels=labels), None
        reference = adapted_reference(earlier.reference, stacks, labels, self.shrinkage)
        update = self._learn_on(align(stacks.copy(), reference), reference, labels, classifier, search)
        if len(labels) > _MAX_LABELLED:
            return self._replace(
                earlier=update.knowledge, reference=None, recent=None, labelled=None, labels=None
            ), update
        return self._replace(reference=reference, recent=None, labelled=stacks, labels=labels), update

    def _learn_on(
        self, trials: Aligned, reference: Reference, labels: Array, classifier: str, search: Search | None
    ) -> "Update":
        """The earlier regression is a donor: scaled by its fit to the new labels, which add the rest."""
        earlier, n_trials, ones = self.earlier, len(labels), np.ones(len(labels))
        weights = trials.usable().clip(1e-6)
        balanced = class_shares(labels, weights).mean(axis=0) * weights.sum()
        scores = linear_scores(trials.features, earlier.regression)
        scores -= balanced @ scores / balanced.sum()
        gain = score_gain(scores, targets(labels, len(earlier.intercepts)), balanced, 1.0)
        terms = self.terms.after(gain**2 * earlier.n_trials, n_trials)
        evidence = Evidence(trials.features, self.prior, labels, weights, weights)
        found = learn_discriminant(evidence, terms, gain * earlier.regression, classifier, search)
        # A handful of trials can set neither the threshold nor the confidence.
        share = n_trials / (n_trials + tuning.REFERENCE_TRIALS)
        coefficients = share * found.coefficients + (1 - share) * gain * earlier.coefficients
        intercepts = share * found.intercepts + (1 - share) * gain * earlier.intercepts
        known = n_trials + min(gain, 1) ** 2 * earlier.n_trials
        knowledge = Knowledge(reference, coefficients, intercepts, found.regression, known)
        return Update(knowledge, summary_weights(trials, weights, found.votes, labels, ones) * n_trials, gain)


class Update(NamedTuple):
    """The result of learning on."""

    knowledge: Knowledge
    trial_weights: Array
    gain: float


def _decide(trials: Aligned, coefficients: Array, intercepts: Array) -> Decision:
    faults, credibility = trials.faults, trials.credibility()
    logits = linear_scores(trials.features, coefficients) + intercepts * faults.kept[:, None]
    # Whatever had to be repaired stays at or below one half.
    soundness = np.where(faults.kept < 1, 0.5, 1 - np.minimum(faults.excess, 1) ** 2 / 2)
    trust = credibility * faults.kept * soundness
    return Decision(
        logits * credibility[:, None], trust, faults.channel, credibility, np.isinf(faults.excess)
    )
