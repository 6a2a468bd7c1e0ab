"""The estimator, which fits a noise model to pieces of an image."""
