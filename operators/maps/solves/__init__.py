"""Linear systems in sums of maps, and the entries and spectra that they need."""
