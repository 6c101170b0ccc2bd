"""Importance sampling on Sobol points and lines. It shares no cells with the other engines, so it can audit them."""
