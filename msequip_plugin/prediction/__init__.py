"""Predicted fragment ions and retention, and their adaptation to a run."""
