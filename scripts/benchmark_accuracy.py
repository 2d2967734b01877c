"""Balanced accuracy beside the peers on equal folds, with donors, and in a wide band.

Prints Markdown tables; each cell is the mean and deviation over people.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import _contestants as contestants
import numpy as np
from _markdown import print_header, print_row
from _panel import (
    CONFOUNDED,
    IMAGERY,
    MOTOR,
    Person,
    balanced,
    each_person,
    folds,
    load,
    run_tables,
    with_spread,
)

from wgtcsp import Donors, WeightedCSPClassifier
from wgtcsp._types import Array

Maker = Callable[[Person], Any]
SIZES = {"All trials": None, "10 trials a class": 10}


def classifier(person: Person, **options: Any) -> Any:
    return WeightedCSPClassifier(sfreq=person.sfreq, ch_names=person.ch_names, **options)


OURS: dict[str, Maker] = {
    "`WeightedCSP` + LDA": lambda person: contestants.weighted_csp(),
    '... with `bands="auto"`': lambda person: contestants.weighted_csp(bands="auto", sfreq=person.sfreq),
}
PEERS: dict[str, Maker] = {
    "MNE's CSP + LDA": lambda person: contestants.mne_csp(),
    "pyRiemann's CSP + shrinkage LDA": lambda person: contestants.riemann_csp(),
    "Tangent space + LR": lambda person: contestants.tangent_space(),
    "... on three bands": lambda person: contestants.three_band_tangent_space(person.sfreq),
    "... with elastic net": lambda person: contestants.elastic_net(),
    "FgMDM": lambda person: contestants.fgmdm(),
    "Augmented covariances + SVM": lambda person: contestants.augmented_svm(person.sfreq),
    "Filter-bank CSP + SVM": lambda person: contestants.filter_bank_csp(person.sfreq),
}


def cross_validate(person: Person, make: Maker, repeats: int, size: int | None, with_sessions: bool) -> float:
    rows = []
    for train, test in folds(person.y, repeats, size):
        known = [{"sessions": person.sessions[part]} if with_sessions else {} for part in (train, test)]
        model = make(person).fit(person.X[train], person.y[train], **known[0])
        rows.append(balanced(person.y[test], model.predict(person.X[test], **known[1])))
    return float(np.mean(rows))


def scores(
    args: argparse.Namespace, dataset: str, make: Maker, size: int | None = None, with_sessions: bool = False
) -> Array:
    return each_person(
        cross_validate, load(args.data, dataset), args.jobs, make, args.repeats, size, with_sessions
    )


def beside_peers(datasets: Sequence[str], n_sizes: int, args: argparse.Namespace) -> None:
    def row(title: str, *how: Any) -> Array:
        cells = [scores(args, name, *how) for name in datasets]
        means = np.array([cell.mean() for cell in cells])
        print_row(title, *map(with_spread, cells), f"{means.mean():.1f}")
        return means

    for title, size in list(SIZES.items())[:n_sizes]:
        print_header(title, *datasets, "Mean")
        ours = row("Classifier", classifier, size, True)
        if size is None:
            row("... not told the sessions", classifier)
        for name, make in OURS.items():
            row(name, make, size)
        leads = ours - np.max([row(name, make, size) for name, make in PEERS.items()], axis=0)
        print_row("Classifier less the best peer", *(f"{lead:+.1f}" for lead in (*leads, leads.mean())))


def donors(args: argparse.Namespace) -> None:
    print_header("Donors", *(f"{title}, {how}" for title in SIZES for how in ("alone", "with")))
    for name in ("PhysioNet, motor", *IMAGERY[1:], "peterson"):
        everyone = Donors.concatenate(  # each fit leaves its own person out
            Donors.from_subjects(
                [(each.X, each.y)], ch_names=each.ch_names, sfreq=each.sfreq, names=[each.name]
            )
            for each in load(args.data, name)
        )
        makers = classifier, partial(classifier, donors=everyone)
        print_row(
            name, *(with_spread(scores(args, name, make, size)) for size in SIZES.values() for make in makers)
        )


def with_hands(person: Person, channels: Sequence[str] | None, repeats: int) -> list[float]:
    person = person.take(person.y != "idle")
    if channels:
        person = person._replace(X=person.X[:, list(map(person.channel, channels))], ch_names=list(channels))
    hands = partial(classifier, donors="hands")
    # Without labels, a fold's training trials only align.
    unlabelled = [
        balanced(person.y[test], hands(person).fit(person.X[train]).predict(person.X[test]))
        for train, test in folds(person.y, repeats)
    ]
    return [
        float(np.mean(unlabelled)),
        *(cross_validate(person, make, 4 * repeats, 5, False) for make in (classifier, hands)),
    ]


def hands(args: argparse.Namespace) -> None:
    print_header('`donors="hands"`', "No labels", "5 trials a class, alone", "5 trials a class, with")
    for name, channels in [
        ("graz-2b", None),
        ("graz-2b", ("C3", "C4")),
        ("riken", None),
        ("bci4als", None),
        ("austin", None),
    ]:
        columns = each_person(with_hands, load(args.data, name), args.jobs, channels, args.repeats).T
        print_row(f"{name}, {' and '.join(channels)}" if channels else name, *map(with_spread, columns))


def bands(args: argparse.Namespace) -> None:
    print_header("Band", *MOTOR, "Mean")
    for low, high in [(8, 30), (1, 45)]:
        people = [load(args.data, name, (low, high)) for name in MOTOR]
        cells = [
            each_person(cross_validate, each, args.jobs, classifier, args.repeats, None, True)
            for each in people
        ]
        print_row(
            f"{low}-{high} Hz", *map(with_spread, cells), f"{np.mean([cell.mean() for cell in cells]):.1f}"
        )


if __name__ == "__main__":
    tables = {"peers": partial(beside_peers, MOTOR, 2), "confounded": partial(beside_peers, CONFOUNDED, 1)}
    run_tables(__doc__, {**tables, "donors": donors, "hands": hands, "bands": bands})
