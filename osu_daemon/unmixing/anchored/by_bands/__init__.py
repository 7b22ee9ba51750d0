"""Compounds from their bands and their amounts together, on any background."""
