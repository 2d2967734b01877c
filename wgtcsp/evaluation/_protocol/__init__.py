"""Settings, a subject's prepared trials, splits, metrics and statistics."""
