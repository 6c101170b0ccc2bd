"""Capital for a book of 1,000 loans under one economic factor (Vasicek's model), and what a bad year says of it."""

import numpy as np

import pyddbp as bp

# A made-up book, in thousands. A real one comes from bp.column(path, heading).
rng = np.random.default_rng(1)
chances = rng.choice([0.002, 0.01, 0.04], 1000)
exposures = 10 * rng.integers(1, 11, len(chances))
CORRELATION = 0.15

model = bp.Model()
normal = bp.Normal(0, 1)
economy = model.add("economy", normal)
threshold = (bp.ppf(normal, chances) - CORRELATION**0.5 * economy) / (1 - CORRELATION) ** 0.5
model.add("loss", bp.sum(exposures * bp.Bernoulli(bp.cdf(normal, threshold))))

loss = model.infer(query="loss")["loss"]
print(f"Expected loss {loss.mean():.0f}, 1 in 1,000 {loss.ppf(0.999):.0f}, capital {loss.ppf(0.999) - loss.mean():.0f}")

bad_year = model.infer({"loss": {"above": loss.ppf(0.99)}}, query="economy")["economy"]
print(f"In the worst year in a hundred, the economy stands at {bad_year.mean():.2f} ± {bad_year.std():.2f}")
