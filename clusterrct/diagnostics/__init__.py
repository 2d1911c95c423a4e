"""Private: the checks that warn of a fit."""
