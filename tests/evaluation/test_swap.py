"""A kill or a full disk, at any step of replacing results, leaves the earlier ones."""

import errno
import itertools
import os
import shutil
from contextlib import contextmanager, suppress

import pandas as pd
import pytest

import wgtcsp
from tests.evaluation.helpers import contents, evaluate, fake_subjects
from wgtcsp._files import locked, swap_files

STEPS = ("fsync", "mkdir", "replace", "rename", "unlink", "rmdir")  # every call that changes the disk
OLD = {"scores.csv": "old", "pairs.csv": "old", "figures/a.svg": "old"}
NEW = {"scores.csv": "new", "regions.csv": "new", "latex/b.tex": "new"}


@contextmanager
def _before_each_step(action):
    """Call ``action`` with the name of each step on the disk, except those that it takes itself."""
    busy = []

    def watched(name, function):
        def call(*args, **kwargs):
            if not busy:
                busy.append(name)
                try:
                    action(name)
                finally:
                    busy.clear()
            return function(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, watched(name, getattr(os, name)))
        yield


def _states_during(run, out, copies):
    """Copies of ``out`` as a kill would leave it, for each step of ``run`` that changed its files."""
    states, seen = [], []

    def copy(step):
        if (names := sorted(out.rglob("[!.]*"))) not in seen[-1:]:
            seen.append(names)
            states.append(shutil.copytree(out, copies / str(len(states))))

    with _before_each_step(copy):
        run(out)
    return states


def _visible(folder):
    return {name: text for name, text in contents(folder).items() if not name.startswith((".", "parts/"))}


def _run(out, folds=3, **options):
    return evaluate(
        fake_subjects(1, n_trials=12), ["raw-lda"], folds=folds, out=out, overwrite=True, **options
    )


def _swap(out, texts=NEW):
    with locked(out):
        swap_files(out, texts, OLD)


def _recover(out):
    with locked(out):
        pass


@pytest.fixture(scope="module")
def replaced(tmp_path_factory):
    """The scores and files before and after a run that overwrites, and each state between."""
    out = tmp_path_factory.mktemp("out")
    (out / "notes.txt").write_text("mine")
    before = _run(out, folds=2).scores, _visible(out)
    states = _states_during(_run, out, tmp_path_factory.mktemp("killed"))
    return before, (wgtcsp.load_results(out).scores, _visible(out)), states


def test_a_kill_at_any_step_leaves_the_earlier_results_or_else_the_new_ones(replaced, tmp_path):
    (old_scores, old_files), (new_scores, new_files), states = replaced
    assert any(not (state / "scores.csv").exists() for state in states)  # between the renames
    is_new = []
    for state in states:
        scores = wgtcsp.load_results(state).scores
        is_new.append(len(scores) == len(new_scores))
        pd.testing.assert_frame_equal(scores, new_scores if is_new[-1] else old_scores)
        shown = {name: text for name, text in _visible(state).items() if "/" not in name}.items()
        assert shown <= old_files.items() or shown <= new_files.items()  # never a mixture
        _recover(copy := shutil.copytree(state, tmp_path / state.name))
        if is_new[-1]:
            assert _visible(copy).items() >= new_files.items()
        else:
            assert _visible(copy) == old_files
    assert is_new == sorted(is_new)
    assert set(is_new) == {False, True}


def test_what_is_edited_after_a_kill_is_kept_and_the_run_resumes(replaced, tmp_path):
    _, (new_scores, new_files), states = replaced
    moving_in = next(
        state for state in states if contents(state).get("scores.csv") == new_files["scores.csv"]
    )
    shutil.copytree(moving_in, tmp_path, dirs_exist_ok=True)
    for name in ("scores.csv", "methods.md"):
        (tmp_path / name).write_text("mine")
    with pytest.warns(UserWarning, match=r"replaced-1: methods\.md, scores\.csv"):
        _run(tmp_path)
    assert contents(tmp_path / "replaced-1") == {"methods.md": b"mine", "scores.csv": b"mine"}
    pd.testing.assert_frame_equal(wgtcsp.load_results(tmp_path).scores, new_scores)  # fit times too


def test_a_second_kill_while_the_first_is_undone_loses_nothing(tmp_path):
    _swap(out := tmp_path / "out", OLD)
    before = _visible(out)
    states = _states_during(_swap, out, tmp_path / "killed")
    killed = next(state for state in states if (state / "latex" / "b.tex").exists())
    states = _states_during(_recover, killed, tmp_path / "again")
    assert len(states) > len(OLD) + len(NEW)
    for state in states:
        _recover(state)
        assert {name: text for name, text in _visible(state).items() if "replaced" not in name} == before


def _full_disk_at(number, steps):
    counter = itertools.count(1)

    def fail(step):
        if step in steps and next(counter) == number:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return _before_each_step(fail)


def test_a_full_disk_at_any_step_changes_no_file(tmp_path):
    _swap(tmp_path, OLD)
    before = contents(tmp_path)
    for number in itertools.count(1):
        with _full_disk_at(number, ("fsync", "replace", "rename")), suppress(OSError):
            _swap(tmp_path)
            break
        assert contents(tmp_path) == before
    assert number > 3 * len(NEW) + len(OLD)
    assert _visible(tmp_path) == {name: text.encode() for name, text in NEW.items()}


@pytest.mark.parametrize(("number", "step"), [(1, "fsync"), (6, "fsync"), (1, "rename")])
def test_a_full_disk_in_the_cache_the_tables_or_the_last_rename_leaves_the_results(
    replaced, tmp_path, number, step
):
    (old_scores, old_files), _, states = replaced
    shutil.copytree(states[0], tmp_path, dirs_exist_ok=True)
    with _full_disk_at(number, [step]), pytest.raises(OSError, match="No space"):
        _run(tmp_path)
    assert _visible(tmp_path) == old_files
    pd.testing.assert_frame_equal(wgtcsp.load_results(tmp_path).scores, old_scores)
