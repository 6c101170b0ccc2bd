"""The sampler by lines: exact integration along one direction of the scores, and Sobol points across it.

The manual's page on mathematics has the formulas.
"""
