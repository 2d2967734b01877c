"""Balanced accuracy beside the peers on equal folds, with defaults chosen by leaving one dataset out.

Prints Markdown tables; each cell is the mean and deviation over people.
"""

import argparse
from collections.abc import Callable, Mapping
from typing import Any
from unittest.mock import patch

import numpy as np
from _contestants import fgmdm, mne_csp, riemann_csp, tangent_space, three_band_tangent_space, weighted_csp
from _markdown import print_header, print_row
from _panel import DATASETS, IMAGERY, Person, balanced, each_person, folds, load, run_tables, with_spread

from wgtcsp import Donors, WeightedCSPClassifier
from wgtcsp._types import Array
from wgtcsp.spatial import _tuning

SIZES = {"All trials": None, "10 trials a class": 10}
#: The rivals of each default. A rival wins if it is better by more than the noise between two sets of folds.
RIVALS = {
    "SIGNAL_TO_NOISE": (2.0, 18.0),
    "NARROW_WEIGHT": (0.3,),
    "STRETCH_WEIGHT": (0.3,),
    "NO_PRIOR_WEIGHT": (0.03, 0.3),
    "VIEW_SPREAD": (1.5,),
    "ARTEFACT_POWER": (10.0,),
    "INFORMATIVE_SHARE": (0.85,),
}
MARGIN = 0.2
PEERS: dict[str, Callable[[Person], Any]] = {
    "MNE's CSP + LDA": lambda person: mne_csp(),
    "pyRiemann's CSP + shrinkage LDA": lambda person: riemann_csp(),
    "Tangent space + LR": lambda person: tangent_space(),
    "Three-band tangent space + LR": lambda person: three_band_tangent_space(person.sfreq),
    "FgMDM": lambda person: fgmdm(),
}


def cross_validate(
    person: Person, make: Callable[[Person], Any], repeats: int, constants: Mapping[str, float]
) -> list[Any]:
    """The score at each training size."""
    X, y = person.X, person.y
    with patch.dict(vars(_tuning), constants):
        return [
            np.mean(
                [
                    balanced(y[test], make(person).fit(X[train], y[train]).predict(X[test]))
                    for train, test in folds(y, repeats, size)
                ]
            )
            for size in SIZES.values()
        ]


def scores(
    args: argparse.Namespace, dataset: str, make: Callable[[Person], Any], **constants: float
) -> Array:
    return each_person(cross_validate, load(args.data, dataset), args.jobs, make, args.repeats, constants)


def classifier(person: Person) -> Any:
    return WeightedCSPClassifier()


def chosen_on(
    datasets: list[str], gains: Mapping[tuple[str, float], Mapping[str, float]]
) -> dict[str, float]:
    """Each constant's best rival, where that beats the default on these datasets."""
    means = {rival: np.mean([gain[name] for name in datasets]) for rival, gain in gains.items()}
    return dict(rival for rival in sorted(means, key=means.__getitem__) if means[rival] > MARGIN)


def peers(args: argparse.Namespace) -> None:
    shipped = {name: scores(args, name, classifier) for name in DATASETS}
    gains = {
        (constant, value): {
            name: (scores(args, name, classifier, **{constant: value}) - shipped[name]).mean()
            for name in IMAGERY
        }
        for constant, values in RIVALS.items()
        for value in values
    }
    print_header("Points gained by", *IMAGERY)
    for (constant, value), gain in gains.items():
        print_row(f"`{constant}` = {value:g}", *(f"{gain[name]:+.1f}" for name in IMAGERY))
    choices = {name: chosen_on([other for other in IMAGERY if other != name], gains) for name in DATASETS}
    print(f"\nChosen with each dataset left out: {choices}")
    ours = {
        name: scores(args, name, classifier, **choice) if choice else shipped[name]
        for name, choice in choices.items()
    }
    theirs = {peer: {name: scores(args, name, make) for name in DATASETS} for peer, make in PEERS.items()}
    rows = {
        "Classifier, chosen without that dataset": ours,
        "Classifier, as shipped": shipped,
        "`WeightedCSP` + LDA": {name: scores(args, name, lambda person: weighted_csp()) for name in DATASETS},
        **theirs,
    }
    for size, title in enumerate(SIZES):
        print_header(title, *DATASETS)
        for row, cells in rows.items():
            print_row(row, *(with_spread(cells[name][:, size]) for name in DATASETS))
        best = [max(cells[name][:, size].mean() for cells in theirs.values()) for name in DATASETS]
        leads = [ours[name][:, size].mean() - peer for name, peer in zip(DATASETS, best, strict=True)]
        print_row("First row less the best peer", *(f"{lead:+.1f}" for lead in leads))


def donors(args: argparse.Namespace) -> None:
    print_header("Donors", *(f"{title}, {how}" for title in SIZES for how in ("alone", "with")))
    for name in IMAGERY:
        people = load(args.data, name)
        everyone = Donors.concatenate(
            Donors.from_subjects([(each.X, each.y)], ch_names=each.ch_names) for each in people
        )

        def with_donors(person: Person, everyone: Donors = everyone) -> Any:
            return WeightedCSPClassifier(
                donors=everyone, ch_names=person.ch_names
            )  # the fit leaves the person out

        alone, helped = scores(args, name, classifier), scores(args, name, with_donors)
        print_row(
            name, *(with_spread(each[:, size]) for size in range(len(SIZES)) for each in (alone, helped))
        )
        if name == "PhysioNet":  # the spatial prior's constants were chosen on the first eight
            print_row(
                "... subjects 9 to 12",
                *(with_spread(each[8:, size]) for size in range(len(SIZES)) for each in (alone, helped)),
            )
            print_row(
                "... their MNE's CSP + LDA",
                *(
                    cell
                    for column in each_person(
                        cross_validate, people[8:], args.jobs, PEERS["MNE's CSP + LDA"], args.repeats, {}
                    ).T
                    for cell in (with_spread(column), "")
                ),
            )


def ablation(args: argparse.Namespace) -> None:
    changes: dict[str, dict[str, Any]] = {
        "Default": {},
        "Equal weights": {"objective": "uniform"},
        "Adam alone": {"initializer": None},
        "No spatial prior": {"spatial_prior": False},
        "One band": {"bands": None},
        "Six filters a band": {"features": "log_power"},
        "SVM": {"classifier": "svm"},
    }
    print_header("All trials", *IMAGERY)
    for row, options in changes.items():

        def changed(person: Person, options: dict[str, Any] = options) -> Any:
            return WeightedCSPClassifier(**options)

        print_row(row, *(with_spread(scores(args, name, changed)[:, 0]) for name in IMAGERY))


if __name__ == "__main__":
    run_tables(__doc__, {"peers": peers, "donors": donors, "ablation": ablation})
