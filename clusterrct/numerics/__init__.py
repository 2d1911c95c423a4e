"""Private: linear algebra, distributions, matching, limits and progress."""
