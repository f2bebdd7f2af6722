"""Formulas: their text, their terms, and the variables behind them."""
