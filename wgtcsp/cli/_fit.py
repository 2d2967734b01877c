"""``wgtcsp fit``: fit a model on all of one subject's trials, or collect donors, and save the result."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from sklearn.pipeline import Pipeline

from wgtcsp.cli._data_options import add_data_arguments, read_options, subjects_from
from wgtcsp.cli._run_options import add_model_arguments, settings_from
from wgtcsp.datasets._recording import listing
from wgtcsp.datasets._subject import Subject
from wgtcsp.datasets._subjects import find_subjects
from wgtcsp.preprocessing import ChebyshevBandpass
from wgtcsp.spatial import Donors, WeightedCSPClassifier
from wgtcsp.storage._archive import is_model_file
from wgtcsp.storage._calibration import Calibration, typical_amplitude
from wgtcsp.storage._model import load_model, save_model, with_calibration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser, required=True)
    add_model_arguments(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument("--classifier", choices=("lda", "svm"), default="lda", help="(default: %(default)s)")
    group.add_argument("--causal", action="store_true", help="filter forwards only, as live use must")
    donors = group.add_mutually_exclusive_group()
    donors.add_argument(
        "--donors",
        metavar="SOURCE",
        help="a file saved with --as-donors, or other subjects' recordings, read with the same flags as DATA",
    )
    donors.add_argument(
        "--as-donors", action="store_true", help="save DATA's subjects as donors; fit nothing"
    )
    group.add_argument("--unlabelled", action="store_true", help="use only the donors' labels, not DATA's")
    group.add_argument("--out", type=Path, required=True, metavar="FILE", help="such as model.wgtcsp")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    check_destination(args.out, args.overwrite)
    if args.unlabelled and not args.donors:
        raise ValueError("--unlabelled needs --donors, whose labels take the place of DATA's.")
    bandpass = ChebyshevBandpass(*settings_from(args).band, causal=args.causal)
    subjects = subjects_from(args, labelled=not args.unlabelled)
    if len(subjects) > 1 and not args.as_donors:
        raise ValueError(
            f"A model is one subject's, but {args.data} has {listing(s.name for s in subjects)}. "
            "Choose one with --subjects; the others can be --donors."
        )
    epochs = subjects[0].load(bandpass.filter)
    calibration = Calibration(
        events=read_options(args).events,
        window=(float(epochs.tmin), float(epochs.tmax)),
        band=(bandpass.low, bandpass.high),
        causal=bandpass.causal,
        amplitude=typical_amplitude(epochs.get_data(copy=False)),
    )
    if args.as_donors:
        save_model(with_calibration(_collect(subjects, bandpass), calibration), args.out, overwrite=True)
        print(f"Saved the donors {listing(subject.name for subject in subjects)} in {args.out}")
    else:
        donors = _donors(args, bandpass, calibration) if args.donors else None
        model = _fit(args, epochs, bandpass, donors)
        save_model(with_calibration(model, calibration), args.out, overwrite=True)
        print("\n".join(_summary(subjects[0].name, epochs, model[-1], donors)))
        print(f"Model: {args.out}")
    return 0


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse before the work, not after it."""
    if path.is_dir():
        raise ValueError(f"--out must name a file, but {path} is a folder.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Add --overwrite to replace it, or choose another --out.")


def _labels(epochs: mne.Epochs) -> np.ndarray:
    return epochs.metadata["label"].to_numpy(str)


def _collect(subjects: Sequence[Subject], bandpass: ChebyshevBandpass) -> Donors:
    loaded = (subject.load(bandpass.filter) for subject in subjects)  # one in memory at a time
    names = [subject.name for subject in subjects]
    return Donors.from_subjects(((epochs, _labels(epochs)) for epochs in loaded), names=names)


def _donors(args: argparse.Namespace, bandpass: ChebyshevBandpass, own: Calibration) -> Donors:
    path = Path(args.donors).expanduser()
    if not is_model_file(path):
        options = replace(read_options(args), subjects=(), sessions=(), runs=())
        return _collect(find_subjects(args.donors, options), bandpass)
    donors = load_model(path)
    theirs = getattr(donors, "calibration_", None)
    if not isinstance(donors, Donors):
        raise ValueError(f"{path} holds a model, not donors. Make donors with 'wgtcsp fit --as-donors'.")
    if theirs and (theirs.band, theirs.causal) != (own.band, own.causal):
        flags = "--band {:g},{:g}".format(*theirs.band) + (
            " --causal" if theirs.causal else " without --causal"
        )
        raise ValueError(
            f"The donors in {path} were filtered with {flags}. Fit alike, or collect them again."
        )
    return donors


def _fit(
    args: argparse.Namespace, epochs: mne.Epochs, bandpass: ChebyshevBandpass, donors: Donors | None
) -> Pipeline:
    """Each step is fitted alone, because the runs were filtered before they were cut into ``epochs``."""
    sfreq = epochs.info["sfreq"]
    options = settings_from(args).estimator_options() | {"sfreq": sfreq, "ch_names": epochs.ch_names}
    classifier = WeightedCSPClassifier(classifier=args.classifier, donors=donors, **options)
    classifier.fit(epochs, None if args.unlabelled else _labels(epochs))
    classifier.set_params(donors=None)  # prediction does not need other people's trials, so they stay out
    return Pipeline([("bandpass", bandpass.set_params(sfreq=sfreq).fit(epochs)), ("classifier", classifier)])


def _summary(
    subject: str, epochs: mne.Epochs, classifier: WeightedCSPClassifier, donors: Donors | None
) -> Iterator[str]:
    yield (
        f"Fitted {subject}: {len(epochs)} trials of {listing(classifier.classes_)}; "
        f"{len(epochs.ch_names)} channels at {epochs.info['sfreq']:g} Hz; "
        f"{epochs.tmin:g} to {epochs.tmax:g} s"
    )
    if donors is not None:
        order = np.argsort(-classifier.donor_weights_, kind="stable")
        weights = (f"{donors.names[index]} {classifier.donor_weights_[index]:.2f}" for index in order)
        yield f"Donor weights: {listing(weights)}"
