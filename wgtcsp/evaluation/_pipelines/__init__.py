"""Named pipelines, the peers, and users' own."""
