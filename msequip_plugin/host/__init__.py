"""The only code that imports ms2rescore."""
