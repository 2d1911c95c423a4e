"""Private: from a file to a table."""
