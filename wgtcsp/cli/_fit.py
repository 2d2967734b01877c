"""``wgtcsp fit``: fit or update a model on one subject's trials, or collect donors, and save the result."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from wgtcsp.cli._data_options import add_data_arguments, read_options
from wgtcsp.cli._model_options import check_destination, load_classifier, reading_from
from wgtcsp.cli._run_options import add_model_arguments, band_from, estimator_options
from wgtcsp.datasets import find_subjects
from wgtcsp.online import collect_donors, fit_model, update_model
from wgtcsp.spatial import WeightedCSPClassifier
from wgtcsp.storage import save_model

_SHOWN_DONORS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser, required=True)
    add_model_arguments(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument("--classifier", choices=("lda", "svm"), help="(default: lda)")
    group.add_argument("--causal", action="store_true", help="filter forwards only, as suits live use")
    purpose = group.add_mutually_exclusive_group()
    purpose.add_argument(
        "--donors",
        metavar="SOURCE",
        help="a file saved with --as-donors, or other subjects' recordings, read with the same flags as DATA",
    )
    purpose.add_argument(
        "--as-donors", action="store_true", help="save DATA's subjects as donors; fit nothing"
    )
    purpose.add_argument(
        "--update", type=Path, metavar="MODEL", help="teach this saved model DATA's labelled trials as well"
    )
    group.add_argument("--unlabelled", action="store_true", help="use only the donors' labels, not DATA's")
    group.add_argument("--out", type=Path, required=True, metavar="FILE", help="such as model.wgtcsp")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    check_destination(args.out, args.overwrite)
    if args.unlabelled and not args.donors:
        raise ValueError("--unlabelled needs --donors, whose labels take the place of DATA's.")
    reading = reading_from(args, labelled=not args.unlabelled)
    if args.as_donors:
        donors = collect_donors(args.data, **_filtering(args), **reading)
        save_model(donors, args.out, overwrite=args.overwrite)
        print(f"Saved the donors {', '.join(donors.names)} in {args.out}")
        return 0
    model, summary = _update(args, reading) if args.update else _fit(args, reading)
    save_model(model, args.out, overwrite=args.overwrite)
    print(f"{summary}\nModel: {args.out}")
    return 0


def _filtering(args: argparse.Namespace) -> dict[str, Any]:
    return {"band": band_from(args), "notch": args.notch, "causal": args.causal}


def _fit(args: argparse.Namespace, reading: dict[str, Any]) -> tuple[Any, str]:
    options: dict[str, Any] = {"classifier": args.classifier or "lda"} | estimator_options(args)
    classifier = WeightedCSPClassifier(**options)
    model = fit_model(args.data, classifier, donors=args.donors, **_filtering(args), **reading)
    classifier, (start, end) = model[-1], model.calibration_.window
    summary = (
        f"Fitted {find_subjects(args.data, read_options(args))[0].name}: {len(classifier.trial_weights_)} "
        f"trials of {', '.join(classifier.classes_.astype(str))}; {classifier.n_features_in_} channels at "
        f"{classifier.sfreq_:g} Hz; {start:g} to {end:g} s"
    )
    if classifier.donors is not None:
        names, weights = classifier.donors.names, classifier.donor_weights_
        ranked = [f"{names[index]} {weights[index]:.2f}" for index in np.argsort(-weights, kind="stable")]
        more = f" and {len(ranked) - _SHOWN_DONORS} more" * (len(ranked) > _SHOWN_DONORS)
        summary += f"\nDonor weights: {', '.join(ranked[:_SHOWN_DONORS])}{more}"
    classifier.set_params(donors=None)  # prediction does not need other people's trials, so they stay out
    return model, summary


def _update(args: argparse.Namespace, reading: dict[str, Any]) -> tuple[Any, str]:
    shaping = argparse.ArgumentParser()
    add_model_arguments(shaping)
    unset = vars(shaping.parse_args([])) | {"classifier": None, "causal": False}
    if hasattr(args, "band") or any(getattr(args, name) != default for name, default in unset.items()):
        raise ValueError(
            "--update keeps the model's filters and settings; leave out the flags that set them."
        )
    model = update_model(load_classifier(args.update, "fit DATA --update MODEL"), args.data, **reading)
    return model, f"Updated {args.update} with {args.data}"
