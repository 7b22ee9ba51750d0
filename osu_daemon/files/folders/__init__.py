"""The rules by which `read` and `osu watch` both take a folder."""
