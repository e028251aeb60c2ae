"""Spectrum processing: peak merging, deisotoping and precursor removal."""
