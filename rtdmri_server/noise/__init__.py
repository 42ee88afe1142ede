"""Noise estimation and denoisers: arrays in, arrays out."""
