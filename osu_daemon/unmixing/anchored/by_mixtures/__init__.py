"""Pure spectra from the mixtures alone, for data that need not be Raman spectra."""
