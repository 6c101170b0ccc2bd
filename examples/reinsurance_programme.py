"""From gross to net under a tower of excess-of-loss layers, in thousands, when a stormy year brings more claims."""

import pyddbp as bp

#: For each layer: the attachment and the limit on one claim, and the number of reinstatements.
TOWER = {"first": (500, 500, 3), "second": (1000, 2000, 1), "third": (3000, 7000, 0)}

model = bp.Model()
year = model.add("year", bp.Categorical(calm=0.8, stormy=0.2))
count = bp.Poisson(mean=bp.switch(year, calm=12, stormy=30))
claims = model.add("claims", bp.Claims(count, bp.LogNormal(mean=220, cv=2.5)))

gross = model.add("gross", bp.sum(claims))
model.add("largest", bp.max(claims))
layers = [
    model.add(name, bp.min(bp.sum(bp.layer(claims, limit=limit, attach=attach)), limit * (1 + reinstatements)))
    for name, (attach, limit, reinstatements) in TOWER.items()
]
ceded = model.add("ceded", bp.sum(layers))
model.add("net", gross - ceded)

result = model.infer()
for name in ("gross", "ceded", "net", "largest"):
    print(f"{name:<9} mean {result[name].mean():7.0f}   1 in 200 {result[name].ppf(0.995):7.0f}")

print("\nlayer     expected loss   P(no loss)   P(exhausted)")
for name, (_, limit, reinstatements) in TOWER.items():
    paid = result[name]
    print(f"{name:<9} {paid.mean():13.1f} {paid.pmf(0):12.4f} {paid.pmf(limit * (1 + reinstatements)):14.4f}")

stormy = model.infer({"second": 4000}, query=["year"])["year"].pmf("stormy")
print(f"\nIf the second layer is exhausted, the year was stormy with probability {stormy:.3f}\n")
print(model.allocate("gross", [*TOWER, "net"], 0.99))
