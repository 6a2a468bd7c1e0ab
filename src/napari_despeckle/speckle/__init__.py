"""Domains, the noise model, its estimator, a simulator and quality measures."""
