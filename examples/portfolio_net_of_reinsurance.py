"""Four dependent lines under a stop-loss cover: the capital, who uses it, and a picture of gross against net.

Give a path to save the picture there, which needs matplotlib.
"""

import sys

import pyddbp as bp

model = bp.Model()
lines = ["motor", "home", "liability", "marine"]
margins = [
    bp.Compound(bp.Poisson(900), bp.LogNormal(mean=0.05, cv=2)),
    bp.Gamma(shape=10, scale=3),
    bp.LogNormal(mean=20, cv=0.6),
    bp.LogNormal(mean=10, cv=0.9),
]
model.add(lines, bp.GumbelCopula(margins, theta=1.5))
model.add("gross", "motor + home + liability + marine")
model.add("net", "gross - layer(gross, limit=80, attach=150)")

result = model.infer(query=["gross", "net"])
print(f"1 in 200: {result['gross'].ppf(0.995):.0f} gross, {result['net'].ppf(0.995):.0f} net")
print(model.allocate("gross", lines, p=0.99))

if sys.argv[1:]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = result["net"].plot(figure.subplots(), kind="exceedance", prior=result["gross"])
    axes.set(title="Chance of a greater loss in a year", xlabel="loss")
    axes.legend(axes.get_lines()[:2], ["gross", "net"])
    figure.savefig(sys.argv[1], dpi=110)
