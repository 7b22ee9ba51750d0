"""The wire protocol and its two clients. Imports neither scipy nor numba."""
