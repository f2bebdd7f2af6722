"""Covariances, profiles, resampling, predictions and effects, on arrays alone."""
