"""Distributions with numbers for parameters: families, copulas and quantiles. They know nothing of models."""
