"""Private: the checks that warn, of a formula's roles and of a fit."""
