"""Private: from a Trial to a Fit, with a module for each estimator."""
