"""Cleaning: small steps that each take a `Signal` and change it in place."""
