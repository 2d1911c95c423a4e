"""Private: randomization tests, the bootstrap, calibration and multiple testing."""
