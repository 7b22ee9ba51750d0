"""From a spectrum to its result: cleaning, the model, known spectra and names."""
