"""The command line: argument parsing and printing. ``main(argv)`` runs it, and returns the exit status."""

from wgtcsp.cli._main import main
