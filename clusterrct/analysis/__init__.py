"""Private: subgroups, complier effects, balance and descriptive figures."""
