"""Files, MOABB datasets and a simulator, each giving ``mne.Epochs`` per subject."""

from wgtcsp.datasets._channels import standard_names
from wgtcsp.datasets._continuous import ContinuousRun
from wgtcsp.datasets._labels import count_events, match_events
from wgtcsp.datasets._options import VOLTS_PER_UNIT, ReadOptions, as_window, volts_per_unit
from wgtcsp.datasets._recording import Recording, listing, printable
from wgtcsp.datasets._resample import resampled
from wgtcsp.datasets._sources._moabb import MoabbSubject, dataset_code
from wgtcsp.datasets._sources._simulator import simulate
from wgtcsp.datasets._subject import Subject
from wgtcsp.datasets._subjects import find_subjects, load_subjects
from wgtcsp.datasets._trials._cut import Prefilter
from wgtcsp.datasets._trials._events import choose_events
from wgtcsp.datasets._trials._plan import TrialPlan
from wgtcsp.datasets._trials._window import DEFAULT_WINDOW

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["ReadOptions", "Subject", "find_subjects", "load_subjects", "simulate"]
