"""Telling classes apart: their shrunk means, the rule that uses them, and its calibration."""
