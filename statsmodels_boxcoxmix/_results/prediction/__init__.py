"""Predictions, effects, fitted values and residuals."""
