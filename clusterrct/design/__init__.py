"""Private: the sample, who was randomized how, and the sums by cluster."""
