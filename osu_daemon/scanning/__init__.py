"""Where to measure next, and filling in the rest. No sockets, files, logs or clock."""
