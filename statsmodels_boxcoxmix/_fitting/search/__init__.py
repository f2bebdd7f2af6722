"""The global search: multi-start EM over a grid of λ, finished by Newton's method."""
