"""Every constant of the method that was chosen by measurement or judgement, with the reason for its value.

None depends on a subject or a dataset. ``scripts/benchmark_accuracy.py`` varies those that matter most, and
chooses among the variants with one dataset left out. Numerical floors and size limits stay beside their code.
"""

# Views: the bands and stretches of time in which trials are compared.

#: How far up the pass band its two halves meet: between mu and beta for 8-30, 4-40 and 1-40 Hz alike.
BAND_SPLIT = 0.3
#: The greatest width of a narrow band, in octaves: about that of the mu rhythm.
NARROW_OCTAVES = 0.6
#: Stretches of a trial: onset, hold and end. Shorter ones hold too few cycles to measure power.
N_STRETCHES = 3

# What the views count for before any label is seen; the lower half counts 1.

#: Beta rhythms decode less often than mu.
UPPER_HALF_WEIGHT = 0.6
#: A person's rhythm is about as often within one narrow band as across a half.
NARROW_WEIGHT = 1.0
#: The whole band and single stretches mostly repeat the halves, with more noise.
WHOLE_BAND_WEIGHT = 0.2
STRETCH_WEIGHT = 0.1
#: A view without the spatial prior: enough for clear evidence to overrule the prior, too little to dilute it.
NO_PRIOR_WEIGHT = 0.1
#: The views' summed weight over that of the label noise. Less would stop a few trials from cancelling noise.
SIGNAL_TO_NOISE = 6.0
#: How far the labels may move a log weight: alone; with its band, stretch or prior; and with all the others.
VIEW_SPREAD = 1.0
GROUP_SPREAD = 0.7
COMMON_SPREAD = 0.5
#: Standard errors by which one CSP filter must improve on the views: chance does that once in a thousand.
SOURCE_EVIDENCE = 3.0

# Alignment and the spatial prior.

#: Of the mean that trials are whitened by: its weakest directions hold only sensor noise.
WHITENING_SHRINKAGE = 0.01
#: The width of a source's smallest detail, in steps between neighbours on a 64-channel cap: about 2 cm.
SMOOTHING_STEPS = 0.7
#: How many steps apart two channels may be and still see one source.
FOCUS_STEPS = 2.8
#: The exponent of a direction's share of power in the lower half: rhythms are strong there, muscle is not.
RHYTHM_EXPONENT = 0.35

# The robust objective.

#: Its temperature is at least this many deviations of clean trials' divergences, so that they keep weight ...
TEMPERATURE_DEVIATIONS = 4.0
#: ... and this share of a clean trial's divergence, so that keeping one run alone does not pay ...
TEMPERATURE_SHARE = 0.8
#: ... and this much: twice the power in one direction is a divergence of 0.3, and no cause for distrust.
LEAST_TEMPERATURE = 0.25
#: Times a clean trial's divergence, beyond which a trial is discounted even if many share its artefact.
FAR_DIVERGENCE = 3.0
#: A trial is taken for sound from this robust weight up: differences above it are ordinary.
ORDINARY_WEIGHT = 0.3
#: CSP keeps a distrusted trial as noise for its filters to avoid, at up to this many times the usual whitened
#: power: enough to cancel an artefact of a few directions, too little for broad noise to drown the rest.
NOISE_POWER = 20.0

# Labels, repair and trust.

#: The share of trials expected to show their label;
#: in the rest it is wrong, or the person did nothing. Few people are decoded better than that implies.
INFORMATIVE_SHARE = 0.7
#: A direction is an artefact at this many times the power of a usual trial's strongest direction.
ARTEFACT_POWER = 5.0
#: A channel is dead below this share of its usual power in its quietest class; no rhythm fades so far.
DEAD_POWER = 0.01
#: Confidence falls beyond this many times the squared distance from the centre that nine trials in ten keep
#: within: real trials seldom get there, and noise does.
FAR_DISTANCE = 1.3
#: A training trial counts less from this many times that limit. Nearer ones show what may come back.
REMOTE_DISTANCE = 2.5
#: The deviation of the prior belief about the factor that scores need: on held-out trials, and from donors.
GAIN_SPREAD = 0.75
#: Standard errors by which held-out scores flatter the fit, as the views were weighted on the same labels.
SELECTION_BIAS = 0.7

# Other days and other people.

#: In adapting, the earlier reference counts as this many trials: few, but one class alone cannot move it far.
REFERENCE_TRIALS = 8
#: Adapting remembers this many trials: enough for a mean, and few enough to follow a drift.
RECENT_TRIALS = 60
#: Donors that fit the subject count as this many of the subject's own trials: people differ.
DONOR_TRIALS = 40
#: The share of a person's class difference that other people have too.
DONOR_SIGNAL_SHARE = 0.1
#: The correlation with the labels that each donor's scores are scaled to have: that of a fair decoder.
DONOR_CORRELATION = 0.5
#: How strongly the channels on which donors' classes differ are favoured, and the limit of that favour: the
#: subject's sources may lie elsewhere, so no channel is ever ruled out.
RELEVANCE_EXPONENT = 0.35
MAX_RELEVANCE = 8.0
#: Donors' worth of prior belief that donors agree and that channels are alike, lest one alone decide.
PRIOR_DONORS = 2.0

# The classifier on filters' features (``features="log_power"`` or ``"tangent_space"``).

#: A feature is scaled by this power of its filter's slope, so that weak filters are shrunk harder.
SLOPE_EXPONENT = 0.75
#: LDA's penalty, in trials' worth of features of unit length, so that it fades as trials are added.
LDA_PENALTY = 2.0
#: The number of trials at which half of the fit to the training labels is expected to hold on new ones.
HALF_CONFIDENCE_TRIALS = 50
