"""Files, MOABB datasets and a simulator, each giving ``mne.Epochs`` per subject."""

from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._sources._simulator import simulate
from wgtcsp.datasets._subject import Subject
from wgtcsp.datasets._subjects import find_subjects, load_subjects

__all__ = ["ReadOptions", "Subject", "find_subjects", "load_subjects", "simulate"]
