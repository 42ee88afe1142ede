"""Mask, dropout, motion and advice: arrays in, arrays out."""
