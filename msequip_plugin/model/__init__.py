"""The four Bayes factors: parameters, fit, value and sampler of each."""
