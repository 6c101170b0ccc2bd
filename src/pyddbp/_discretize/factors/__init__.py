"""The tables of conditional probabilities and of likelihoods, on given cells."""
