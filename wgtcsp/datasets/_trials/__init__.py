"""From a subject's recordings to trials, alike for every source and format."""
