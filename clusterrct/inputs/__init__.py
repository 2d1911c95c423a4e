"""Private: clean the data, parse the formula, find the roles and read files."""
