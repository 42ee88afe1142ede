"""Fibre ODFs, peaks and streamlines: arrays in, arrays out."""
