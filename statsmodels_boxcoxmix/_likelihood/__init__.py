"""The marginal likelihood and its derivatives, the parameter vector and the mixing."""
