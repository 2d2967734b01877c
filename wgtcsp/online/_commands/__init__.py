"""From probabilities to commands: the rule, its calibration and its scores."""
