"""Running a study: its tasks, its workers, and resuming it."""
