"""Fits and states in files that need no pickle."""
