"""The live page and the report: a client of the daemon like any other."""
