"""Simulated instruments and samples for osu-daemon. Use them through `osu-sim`."""
