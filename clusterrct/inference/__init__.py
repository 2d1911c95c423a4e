"""Private: effects, their tests, resampling and multiple testing."""
