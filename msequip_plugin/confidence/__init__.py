"""From Bayes factors to error rates."""
