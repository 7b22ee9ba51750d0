"""Where the service meets the computer: sockets, keys, signals, the log's stream and metrics."""
