"""Other subjects' stored trials, and matching them to a subject."""
