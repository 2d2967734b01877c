"""The HTML report of an evaluation, and the figures of the other commands."""

from wgtcsp.report._figures._convergence import write_convergence
from wgtcsp.report._figures._replay import write_replay
from wgtcsp.report._figures._reproduction import write_figure4
from wgtcsp.report._html import write_report

__all__ = ["write_convergence", "write_figure4", "write_replay", "write_report"]
