"""Exceedance curves and the price of a catastrophe cover, in millions, from an event loss table of 10,000 rows."""

import numpy as np

import pyddbp as bp

# A made-up table. A real one comes from bp.column(path, heading).
rng = np.random.default_rng(1)
rates = rng.exponential(2e-4, 10_000)
exposures = rng.lognormal(3.5, 1.5, len(rates))
a, b = rng.uniform(0.5, 4, len(rates)), rng.uniform(10, 60, len(rates))

model = bp.Model()
event = bp.Mixture(rates / rates.sum(), exposures * bp.Beta(a, b))
events = model.add("events", bp.Claims(bp.Poisson(mean=rates.sum()), event))
model.add("year", bp.sum(events))
model.add("worst", bp.max(events))
model.add("cover", bp.min(bp.sum(bp.layer(events, limit=100, attach=50)), 200))
result = model.infer()

print("return period   whole year   worst event")
for years in (10, 50, 200, 1000):
    print(f"{years:13} {result['year'].isf(1 / years):12.1f} {result['worst'].isf(1 / years):13.1f}")
cover = result["cover"]
print(f"\n100 in excess of 50, reinstated once: expected loss {cover.mean():.2f}, hit with chance {cover.sf(0):.4f}")
