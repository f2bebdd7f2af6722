"""Maximisation: EM, Newton's method, the published procedure and the global search."""
