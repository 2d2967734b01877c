"""``wgtcsp fit``: fit or update a model on one subject's trials, or collect donors, and save the result."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from wgtcsp.cli._data_options import add_data_arguments, read_options
from wgtcsp.cli._messages import flagged
from wgtcsp.cli._model_options import check_destination, load_classifier, reading_from
from wgtcsp.cli._run_options import add_model_arguments, band_from, estimator_options
from wgtcsp.datasets import find_subjects
from wgtcsp.online import collect_donors, fit_model, simulate_run, update_model
from wgtcsp.spatial import Donors, WeightedCSPClassifier
from wgtcsp.storage import save_model

_SHOWN_DONORS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    add_model_arguments(parser)
    add_command_arguments(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument("--classifier", choices=("lda", "svm"), help="(default: lda)")
    group.add_argument(
        "--causal",
        action=argparse.BooleanOptionalAction,
        help="filter forwards only, as live use must (the default)",
    )
    purpose = group.add_mutually_exclusive_group()
    purpose.add_argument(
        "--donors",
        metavar="SOURCE",
        help="'hands' for built-in knowledge of left against right hand, a file saved with --as-donors, "
        "or other subjects' recordings, read with the same flags as DATA",
    )
    purpose.add_argument(
        "--as-donors", action="store_true", help="save DATA's subjects as donors; fit nothing"
    )
    purpose.add_argument(
        "--update", type=Path, metavar="MODEL", help="teach this saved model DATA's labelled trials as well"
    )
    group.add_argument("--unlabelled", action="store_true", help="use only the donors' labels, not DATA's")
    group.add_argument("--no-audit", dest="audit", action="store_false", help="do not look for confounds")
    group.add_argument("--out", type=Path, required=True, metavar="FILE", help="such as model.wgtcsp")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def add_command_arguments(parser: argparse.ArgumentParser) -> Any:
    """Add ``--rest`` and ``--false-per-minute``, and return their group."""
    group = parser.add_argument_group("commands")
    group.add_argument(
        "--rest", metavar="EVENT,...", help="what marks doing nothing (default: the time between trials)"
    )
    group.add_argument(
        "--false-per-minute",
        type=float,
        metavar="N",
        help="commands allowed in a minute of rest (default: 1)",
    )
    return group


def command_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the two that were given."""
    given = {"rest": args.rest, "false_per_minute": args.false_per_minute}
    return {name: value for name, value in given.items() if value is not None}


def run(args: argparse.Namespace) -> int:
    check_destination(args.out, args.overwrite)
    if args.unlabelled and not args.donors:
        raise ValueError("--unlabelled needs --donors, whose labels take the place of DATA's.")
    if args.data is None and (args.as_donors or args.update):
        raise ValueError("--as-donors and --update need DATA.")
    reading = reading_from(args, labelled=not args.unlabelled)
    if args.as_donors:
        donors = collect_donors(args.data, **_filtering(args), **reading)
        save_model(donors, args.out, overwrite=args.overwrite)
        print(f"Saved the donors {', '.join(donors.names)} in {args.out}")
        return 0
    model, summary = _update(args, reading) if args.update else _fit(args, reading)
    save_model(model, args.out, overwrite=args.overwrite)
    verdict = getattr(model, "verdict_", None)
    print(f"{summary}\nModel: {args.out}" + (f"\n\n{flagged(str(verdict), args.flags)}" if verdict else ""))
    return 0


def _filtering(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(args, name) for name in ("notch", "reference", "eog", "reject")}
    return given | {"band": band_from(args), "causal": args.causal is not False}


def _fit(args: argparse.Namespace, reading: dict[str, Any]) -> tuple[Any, str]:
    options: dict[str, Any] = {"classifier": args.classifier or "lda"} | estimator_options(args)
    classifier = WeightedCSPClassifier(**options)
    data = simulate_run() if args.data is None else args.data
    model = fit_model(
        data,
        classifier,
        donors=args.donors,
        audit=args.audit,
        **_filtering(args),
        **command_options(args),
        **reading,
    )
    name = "synthetic data" if args.data is None else find_subjects(data, read_options(args))[0].name
    n_trials = len(
        model[-1].trial_weights_ if args.unlabelled else np.asarray(model.calibration_.fingerprints)
    )
    classifier, (start, end) = model[-1], model.calibration_.window
    summary = (
        f"Fitted {name}: {n_trials} "
        f"trials of {', '.join(classifier.classes_.astype(str))}; {classifier.n_features_in_} channels at "
        f"{classifier.sfreq_:g} Hz; {start:g} to {end:g} s"
    )
    if isinstance(classifier.donors, Donors):
        names, weights = classifier.donors.names, classifier.donor_weights_
        ranked = [f"{names[index]} {weights[index]:.2f}" for index in np.argsort(-weights, kind="stable")]
        more = f" and {len(ranked) - _SHOWN_DONORS} more" * (len(ranked) > _SHOWN_DONORS)
        summary += f"\nDonor weights: {', '.join(ranked[:_SHOWN_DONORS])}{more}"
        classifier.set_params(donors=None)  # prediction does not need other people's trials
    return model, summary


def _update(args: argparse.Namespace, reading: dict[str, Any]) -> tuple[Any, str]:
    shaping = argparse.ArgumentParser()
    add_model_arguments(shaping)
    unset = vars(shaping.parse_args([])) | dict.fromkeys(("classifier", "causal", "rest", "false_per_minute"))
    if hasattr(args, "band") or any(getattr(args, name) != default for name, default in unset.items()):
        raise ValueError(
            "--update keeps the model's filters and settings; leave out the flags that set them."
        )
    model = update_model(load_classifier(args.update, "fit DATA --update MODEL"), args.data, **reading)
    return model, f"Updated {args.update} with {args.data}"
