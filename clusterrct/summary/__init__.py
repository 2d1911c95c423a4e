"""Private: what a summary says, and how it is laid out."""
