"""Kalman filters and the diffusion models: arrays in, arrays out."""
