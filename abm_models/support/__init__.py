"""Plumbing that all four packages share. Not public."""
