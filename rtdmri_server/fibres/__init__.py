"""Fibre ODFs, their peaks, and streamlines."""
