"""From what users pass to the estimators to checked trials, labels and covariances."""
