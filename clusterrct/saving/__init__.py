"""Private: the saved format, and safe writes."""
