"""The `anchored` method: the paper's step, restarted from solves on a bounded memory."""
