"""Journals of format 1. Frozen: it gives what the release that wrote them gave, for good.

So it shares no code with the live method, and is not to be brought in line with it.
"""
