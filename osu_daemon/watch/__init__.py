"""The folder watcher, and its record of what it has sent."""
