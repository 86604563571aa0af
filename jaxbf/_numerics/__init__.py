"""Quadrature, special functions, interpolation and selection. Nothing here knows statistics."""
