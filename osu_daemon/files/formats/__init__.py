"""One module for each binary or tagged format."""
