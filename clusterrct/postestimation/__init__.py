"""Private: what is estimated after the fit, such as subgroups and balance."""
