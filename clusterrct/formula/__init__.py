"""Private: from a formula and a table to a Sample."""
