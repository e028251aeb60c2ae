"""MSeQUiP's Bayes factors and error rates for MS²Rescore."""
