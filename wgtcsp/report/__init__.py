"""The HTML report of an evaluation, and the figures of the other commands."""

from wgtcsp.report._convergence import write_convergence
from wgtcsp.report._html import write_report
from wgtcsp.report._reproduction import write_figure4

__all__ = ["write_convergence", "write_figure4", "write_report"]
