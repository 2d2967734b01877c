"""Keeping tasks apart: spoken trials among imagined ones would pass muscle activity off as imagery."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from wgtcsp.datasets._labels import EventError
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing

_IMAGINED = "inner|imagined|covert|thinking"
_MODE = re.compile(rf"(?<![a-z])({_IMAGINED}|pronounced|spoken|overt|speaking|visuali[sz]ed)(?![a-z])", re.I)


def is_wanted_task(task: str, options: ReadOptions) -> bool:
    """Whether ``task`` is among those chosen, if any are."""
    wanted = [name.casefold().removeprefix("task-") for name in options.task]
    return not wanted or task.casefold() in wanted


def task_error(whose: str, tasks: Iterable[str], options: ReadOptions) -> EventError:
    """A refusal that names the tasks to choose from."""
    names = sorted(set(tasks) - {""})
    if options.task:
        return EventError(f"There is no task {listing(options.task)} in {whose}. It has: {listing(names)}.")
    likely = next((name for name in names if re.search(f"{_IMAGINED}|imag", name, re.I)), names[0])
    return EventError(
        f"There are trials of different tasks in {whose}, which must not be pooled: {listing(names)}. "
        f'Choose one, as with `task="{listing([likely])}"`.',
        {"task": likely},
    )


def of_chosen_task(subject: str, recordings: Sequence[Recording], options: ReadOptions) -> list[Recording]:
    """Give each event its task, from its file or from a label such as ``inner/up``, and keep the chosen."""
    tagged = [replace(run, events=run.events.assign(task=_tasks_of(run))) for run in recordings]
    if not options.task:
        return tagged
    kept = [
        replace(run, events=run.events.loc[wanted])
        for run in tagged
        if any(wanted := [is_wanted_task(task, options) for task in run.events["task"]])
        or (not wanted and is_wanted_task(run.task, options))
    ]
    if not kept:
        raise task_error(subject, (task for run in tagged for task in run.events["task"]), options)
    return kept


def check_one_task(
    subject: str, recordings: Sequence[Recording], classes: Mapping[str, str] | None, options: ReadOptions
) -> None:
    """Refuse a class that comes from several tasks; or, if no classes were chosen, several tasks at all."""
    tasks = defaultdict(set)
    for run in () if options.task else recordings:
        for label, task in zip(run.events["label"], run.events["task"], strict=True):
            if task and (classes is None or label in classes):
                tasks[classes and classes[label]].add(task)
    if mixed := [task for found in tasks.values() if len(found) > 1 for task in found]:
        raise task_error(subject, mixed, options)


def warn_of_mixed_stages(subject: str, recordings: Sequence[Recording]) -> None:
    """Point out what only a column of stages or the files' names suggest."""
    stages = list(dict.fromkeys(stage for recording in recordings for stage in recording.stages))
    names = [Path(recording.source).name for recording in recordings if not recording.task]
    modes = {mode[1].casefold() for name in names if (mode := _MODE.search(name))}
    if len(stages) > 1:
        warnings.warn(
            f"{subject}: using the rows of every stage ({listing(stages)}). "
            f"To decode one, add for example `where` '{listing(stages[-1:])}'.",
            stacklevel=2,
        )
    elif len(modes) > 1:
        warnings.warn(
            f"{subject}: pooling files whose names suggest different tasks ({listing(sorted(modes))}). "
            "To decode one, choose it with `runs` or `pattern`.",
            stacklevel=2,
        )


def _tasks_of(recording: Recording) -> list[str]:
    parts = (label.partition("/") for label in recording.events["label"])
    return [first if rest and _MODE.fullmatch(first) else recording.task for first, _, rest in parts]
