"""Reading users' files: PSMs, spectra and FASTA, and linking PSMs to spectra."""
