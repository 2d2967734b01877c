"""New days, drifting gains and failing channels. Prints Markdown tables of balanced accuracy."""

import argparse

import numpy as np
from _contestants import tangent_space
from _markdown import print_header, print_row
from _panel import IMAGERY, Person, balanced, each_person, folds, load, run_tables, with_spread
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression

from wgtcsp import WeightedCSPClassifier
from wgtcsp._types import Array

CALIBRATION = 20  # the first trials of a new day, which are not scored


def causal(model: WeightedCSPClassifier, X: Array) -> Array:
    """Each trial is predicted before the model sees it."""
    predicted = []
    for trial in X[:, None]:
        predicted.append(model.predict(trial)[0])
        model = model.adapt(trial)
    return np.array(predicted)


def recentred(earlier: Person, today: Person) -> tuple[Array, Array]:
    """Tangent space + LR with each day at its own mean: today's from its first trials, or all so far."""
    old, new = (Covariances("oas").transform(day.X) for day in (earlier, today))
    vectors = np.empty((len(old), old.shape[1] * (old.shape[1] + 1) // 2))
    for session in np.unique(earlier.sessions):
        vectors[earlier.sessions == session] = TangentSpace().fit_transform(old[earlier.sessions == session])
    classifier = LogisticRegression(max_iter=1000).fit(vectors, earlier.y)
    once = TangentSpace().fit(new[:CALIBRATION]).transform(new[CALIBRATION:])
    running = [
        TangentSpace().fit(new[:at]).transform(new[at : at + 1])[0] for at in range(CALIBRATION, len(new))
    ]
    return classifier.predict(once), classifier.predict(running)


def later_days(person: Person) -> Array:
    scores, days = [], list(dict.fromkeys(person.sessions))
    for index, day in enumerate(days[1:], 1):
        earlier, today = (
            person.take(np.isin(person.sessions, days[:index])),
            person.take(person.sessions == day),
        )
        first, rest = today.take(slice(CALIBRATION)), today.take(slice(CALIBRATION, None))
        model = WeightedCSPClassifier().fit(earlier.X, earlier.y)
        adapted = model.adapt(first.X)
        predictions = [
            model.predict(rest.X),
            adapted.predict(rest.X),
            causal(adapted, rest.X),
            *recentred(earlier, today),
            model.partial_fit(first.X, first.y).predict(rest.X),
        ]
        scores.append([balanced(rest.y, each) for each in predictions])
    return np.mean(scores, axis=0)


def days(args: argparse.Namespace) -> None:
    ours = ("Unadapted", "`adapt`, first 20", "`adapt`, every trial")
    print_header(
        "New day", *ours, "Recentred TS + LR, first 20", "The same, every trial", "`partial_fit`, first 20"
    )
    for dataset in ("graz-2b", "austin"):
        print_row(dataset, *map(with_spread, each_person(later_days, load(args.data, dataset), args.jobs).T))


def spoilt_tests(person: Person, repeats: int) -> Array:
    rng, scores = np.random.default_rng(0), []
    c3, c4 = person.channel("C3"), person.channel("C4")
    for train, test in folds(person.y, repeats):
        X, y, new = person.X[train], person.y[train], person.X[test]
        model, peer = WeightedCSPClassifier().fit(X, y), tangent_space().fit(X, y)
        gains = rng.lognormal(0, 0.2, (X.shape[1], 1))
        dead, noisy = new.copy(), new.copy()
        dead[:, c4] = 0
        noisy[:, c3] += 5 * X[:, c3].std() * person.noise(rng, (len(new),))
        without = [
            WeightedCSPClassifier().fit(np.delete(X, c, 1), y).predict(np.delete(new, c, 1)) for c in (c4, c3)
        ]
        predictions = [
            model.predict(new),
            model.predict(new * gains),
            model.adapt(rng.permutation(X)[:40] * gains).predict(new * gains),
            *(model.predict(dead), without[0]),
            *(model.predict(noisy), without[1], peer.predict(noisy)),
        ]
        noise = X.std() * person.noise(rng, new.shape[:2])
        confidence = [100 * model.predict_proba(each).max(axis=1).mean() for each in (new, noise)]
        trust = [100 * model.trust(each).mean() for each in (new, noise)]
        scores.append([*(balanced(person.y[test], each) for each in predictions), *confidence, *trust])
    return np.mean(scores, axis=0)


def channels(args: argparse.Namespace) -> None:
    rows = (
        *("As recorded", "Gains drift by 20%", "... after `adapt`", "C4 is dead", "... trained without C4"),
        *("C3 is noisy", "... trained without C3", "... tangent space + LR"),
        *("Mean confidence, as recorded", "... on noise", "Mean trust, as recorded", "... on noise"),
    )
    columns = [each_person(spoilt_tests, load(args.data, name), args.jobs, args.repeats) for name in IMAGERY]
    print_header("Test trials", *IMAGERY)
    for index, row in enumerate(rows):
        print_row(row, *(with_spread(column[:, index]) for column in columns))


if __name__ == "__main__":
    run_tables(__doc__, {"days": days, "channels": channels})
