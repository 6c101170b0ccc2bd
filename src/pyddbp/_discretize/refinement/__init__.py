"""The loop that solves and refines, and the marginals and errors that it reads out."""
