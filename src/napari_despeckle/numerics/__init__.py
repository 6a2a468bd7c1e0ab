"""Compiled kernels and transforms. Nothing here knows of speckle."""
