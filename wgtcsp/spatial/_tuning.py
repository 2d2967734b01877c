"""Every constant of the method that was chosen by measurement or judgement, with the reason for its value.

None depends on a subject or a dataset. ``scripts/benchmark_ablation.py`` measures what
they are worth. Numerical floors and size limits stay beside their code.
"""

# Prior weights: what a view counts for before any label is seen, where a mu band counts 1.

#: Beta rhythms decode less often than mu rhythms.
BETA_WEIGHT = 0.6
#: For every less likely view: other bands, a third of the trial, or a view without the spatial prior. It is
#: enough for clear evidence to raise such a view, and too little for it to dilute the others.
MINOR_WEIGHT = 0.1
#: The sum of all prior weights, over the weight of the labels' noise.
SIGNAL_TO_NOISE = 6.0
#: The standard deviation of the prior on each log weight: the labels easily move a weight by a factor of 4.
WEIGHT_SPREAD = 1.4
#: The log Bayes factor that anything needs which starts switched off: odds of 20 to 1.
SWITCH_EVIDENCE = 3.0
#: Loudness needs this much more for every trial, because a model that leans on it depends on the gain.
LOUDNESS_EVIDENCE = 0.15

# Alignment and the spatial prior.

#: The shrinkage of the mean that trials are whitened by, whose weakest directions hold only sensor noise.
WHITENING_SHRINKAGE = 0.01
#: The width of a source's smallest detail, in steps between neighbours on a 64-channel cap: about 2 cm.
SMOOTHING_STEPS = 0.7
#: How many steps apart two channels may be and still see one source.
FOCUS_STEPS = 2.8
#: The exponent of a direction's share of power in the mu band, where rhythms are strong and muscle is not.
RHYTHM_EXPONENT = 0.35
#: A new session begins where the squared shift of the channels' log power is this many times its variance.
SESSION_SHIFT = 2.0

# Trial weights, repair and trust.

#: The robust objective's temperature is at least this share of a clean trial's divergence, so that keeping
#: one run alone does not pay.
TEMPERATURE_SHARE = 0.8
#: Beyond this many times a clean trial's divergence, a trial is discounted even if many share its artefact.
FAR_DIVERGENCE = 3.0
#: A trial is taken for sound from this robust weight up, since differences above it are ordinary.
ORDINARY_WEIGHT = 0.3
#: The share of trials that are expected to show their label. Few people are decoded better than it implies.
INFORMATIVE_SHARE = 0.7
#: If labels are wrong at all, this share of them is taken to be random. With two classes, half are wrong.
RANDOM_LABEL_SHARE = 0.4
#: A direction is an artefact if it stands out from the others this many times more than is usual.
ARTEFACT_POWER = 5.0
#: A channel is dead below this share of the power that it has in quiet trials; no rhythm fades so far.
DEAD_POWER = 0.01
#: Confidence falls beyond this many times the squared distance from the centre that nine trials in ten keep
#: within. Real trials seldom get there, and noise does.
FAR_DISTANCE = 1.3

# Other days and other people.

#: The standard deviation of the prior on the factor that scores need: held out, on a new day or from donors.
GAIN_SPREAD = 0.75
#: A new day shifts the scores by this share of the variance by which it shifts an average feature, because a
#: discriminant avoids the directions that drift.
DAY_SHIFT_SHARE = 0.4
#: Adapting remembers this many trials: enough for a mean, and few enough to follow a drift.
RECENT_TRIALS = 60
#: The correlation with the labels that is expected of donors' scores: that of a fair decoder.
DONOR_CORRELATION = 0.4
#: The signal-to-noise ratio of the donors' regression. It is low, as only what people share carries over.
DONOR_SIGNAL_TO_NOISE = 0.25
#: Donors that fit the subject count as this many of the subject's own trials, because people differ.
DONOR_TRIALS = 40
#: Donors raise a channel's prior weight by at most this factor, as the subject may differ from them.
MOST_RELEVANCE = 8.0
