"""The parts of the page. Each gives its content, or nothing if the run has none for it."""
