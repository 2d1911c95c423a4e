"""Private: what is estimated from a fit besides its average effects."""
