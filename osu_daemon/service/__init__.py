"""The daemon: settings, the life of a run, the latency budget and the socket loop."""
