"""A mixture of normals with one common spread."""

from .points import MassPoints


class Smooth(MassPoints):
    name, title = "smooth", "Components (K)"
    gaussian, default_k = True, None
