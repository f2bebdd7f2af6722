"""Summaries and plots, which results load when first asked for."""
