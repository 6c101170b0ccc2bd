"""What each fuzzer runs, and the valid inputs that it starts from. See fuzz.py."""

import contextlib
import io
import json
import random
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import openpyxl

import pyddbp as bp
from pyddbp._analysis.goals import Goals
from pyddbp._commands.flags import with_flags
from pyddbp._commands.values import _read_decisions, _read_distortion

# The readers are imported here so that atheris instruments them.
from pyddbp._io import bif, bif_writer, model_file, model_writer  # noqa: F401
from pyddbp._io.agena import reader  # noqa: F401
from pyddbp._io.data import read_column, read_matrix, read_scenarios
from pyddbp._io.findings import parse_finding

_TOKEN = re.compile(r"\d+\.?\d*|\w+|\s+|.", re.DOTALL)
_ODD = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "1e999",
    "nan",
    "inf",
    "9" * 30,
    "²",
    "٣",
    "\\ud800",
    "null",
    "[]",
    "{}",
    "''",
]


@dataclass(frozen=True)
class Target:
    run: Callable[[bytes, Path], None]
    seeds: list[str]

    def mutate(self, data: bytes, seed: int) -> bytes:
        """Swap tokens for those of the seeds, which gets past the syntax far more often than changing bytes."""
        choose = random.Random(seed)
        tokens = _TOKEN.findall(data.decode("utf-8", "surrogateescape")) or [""]
        donor = _TOKEN.findall(choose.choice(self.seeds))
        place, start = choose.randrange(len(tokens)), choose.randrange(len(donor))
        if choose.random() < 0.7:
            place = choose.choice([i for i, token in enumerate(tokens) if token[:1].isalnum()] or [place])
            alike = [
                token for token in donor if token[0].isalnum() and token[0].isdigit() == tokens[place][:1].isdigit()
            ]
            tokens[place] = choose.choice(alike if alike and choose.random() < 0.6 else _ODD)
        else:
            tokens[place : place + choose.randrange(4)] = donor[start : start + choose.randrange(6)]
        return "".join(tokens).encode("utf-8", "surrogateescape")


def _small_model() -> bp.Model:
    model = bp.Model()
    model.add("year", bp.Categorical(dry=0.25, wet=0.75))
    model.add("x", bp.Normal(0, 1))
    model.add("n", bp.Poisson(3))
    model.add("claims", "Claims(n, Lomax(2, 150))")
    model.add("sums", [10, 20, 30])
    return model


_MODEL = _small_model()


def _check_round_trip(model: bp.Model, folder: Path) -> None:
    model.save(folder / "saved.toml")
    try:
        again = bp.load(folder / "saved.toml")
    except bp.Error as error:
        raise AssertionError("A saved model does not load.") from error
    assert again == model


def _expression(data: bytes, folder: Path) -> None:
    text, model = data.decode("utf-8", "surrogateescape"), _MODEL.copy()
    model.add(["a", "b"] if "Copula" in text or "Multi" in text else "a", text)
    model._definitions()
    _check_round_trip(model, folder)


def _model_file(name: str, **options: str) -> Callable[[bytes, Path], None]:
    def run(data: bytes, folder: Path) -> None:
        (folder / "claims.csv").write_text("Id,Loss\na,1.5\nb,7\n")
        (folder / "corr.csv").write_text(",a,b\na,1\nb,0.5,1\n")
        (folder / name).write_bytes(data)
        model = bp.load(folder / name, **options)
        _check_round_trip(model, folder)
        if name.endswith(".bif"):
            model.save(folder / "saved.bif")
            assert list(map(bp.load(folder / "saved.bif").labels, model)) == list(map(model.labels, model))

    return run


def _table(data: bytes, folder: Path) -> None:
    (folder / "table.csv").write_bytes(data)
    _read_in_every_way(folder / "table.csv")


def _empty_workbook() -> dict[str, bytes]:
    openpyxl.Workbook().save(content := io.BytesIO())
    with zipfile.ZipFile(content) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


_WORKBOOK = _empty_workbook()


def _workbook(data: bytes, folder: Path) -> None:
    """Changed bytes of a zip file only break its checksums, so the input is the rows of one sheet."""
    sheet = "xl/worksheets/sheet1.xml"
    filled = re.sub(
        rb"<sheetData.*sheetData>|<sheetData ?/>", lambda _: b"<sheetData>%s</sheetData>" % data, _WORKBOOK[sheet]
    )
    with zipfile.ZipFile(folder / "table.xlsx", "w") as archive:
        for name, content in (_WORKBOOK | {sheet: filled}).items():
            archive.writestr(name, content)
    _read_in_every_way(folder / "table.xlsx")


def _command(data: bytes, folder: Path) -> None:
    text = data.decode("utf-8", "surrogateescape")
    _each(
        lambda: parse_finding(text),
        lambda: _read_decisions(_MODEL, [text]),
        lambda: _read_distortion(text),
        lambda: Goals(_MODEL, ["n"], text, ()),
        lambda: Goals(_MODEL, ["n"], "mean(x)", [text]),
        lambda: with_flags(text),
    )


def _read_in_every_way(path: Path) -> None:
    _each(
        lambda: read_column(path, "x"),
        lambda: read_column(path, 1, missing="skip", decimal=",", skip=[3]),
        lambda: read_column(path, 0),
        lambda: read_matrix(path, diagonal=1),
        lambda: read_scenarios(path, _MODEL),
    )


def _each(*reads: Callable[[], object]) -> None:
    for read in reads:
        with contextlib.suppress(bp.Error):
            read()


_EXPRESSIONS = [
    "Compound(n, layer(LogNormal(mean=2, cv=0.5) * exp(x), limit=5, attach=1)) + Largest(3, Pareto(2, 1))",
    "switch(year, dry=Poisson(mean=240), wet=NegativeBinomial(mean=3, var=9)) ** 2 / -abs(x)",
    "where((year == 'dry') & ~(x > 1) | (n != 2), min(x, 1, 2), floor(sqrt(log1p(n))))",
    "Table([year, x > 0], ['a', 'b'], [[1, 0], [0.5, 0.5], [0.1, 0.9], [0, 1]])",
    "Mixture([0.5, 0.5], [Truncated(Gamma(2, rate=3), low=1, high=9), Empirical([1, 2.5], weights=[1, 3])])",
    "switch(Binomial(1, 0.5), {0: Categorical({1: 0.5, 2: 0.5}), 1: PERT(0, 1, node('n') + 2)})",
    "StudentTCopula([Weibull(1, 2), Beta(1, 2)], [[1, 0.5], [0.5, 1]], 4)",
    "MultivariateNormal([0, x], [[4, 1], [1, 9]])",
    "ClaytonCopula([GPD(0.1, 1, loc=0), Uniform(0, 1)], theta=2)",
    "GumbelCopula([Cauchy(0, 1), Laplace(x, 2)], 1.5, survival=True)",
    "FrankCopula([MBBEFD(c=3), DiscreteUniform(1, 6)], theta=-2)",
    "layer(sum(layer(claims, limit=300, attach=200)), limit=600) + max(claims * Beta(1, 2)) - sum(claims > 500)",
    "sum(sums * Bernoulli(cdf(Normal(0, 1), (ppf(Normal(0, 1), [0.1, 0.2, 0.3]) - x) / sqrt(0.8))))",
    "Claims(Poisson(2), Mixture([0.5, 0.25, 0.25], sums * Beta([1, 2, 3], 2)))",
    "interp(x, [0, 1, 2], [5, 3, 4]) + expit(logit(0.5) + sin(x) * cos([x, n, 1])) + PERT(0, 1, 2, shape=3)",
    "Table([year], ['a', 'b'], {'wet': [1, 0], 'dry': [0.5, 0.5]})",
    "min(Normal(1,500), 2,500) + max(x * 0,5, 2) + Empirical([1,500,2,750])  # 1,000",
]

_MODEL_FILE = """format = 1
[nodes]
year = "Categorical(dry=0.15, wet=0.85)"
total = "Compound(Poisson(3), Empirical(column('claims.csv', 'Loss', skip=[4], decimal='.')))"
"a, b" = "GaussianCopula([Normal(0, 1), Exponential(rate=2)], matrix('corr.csv'))"
k = 2
each = "column('claims.csv', 1) * Bernoulli(expit(a))"
all = "sum(each) + max(Claims(2, Gamma(k, 1)))"
[observations.seen]
distribution = "Normal(a * [1, 2], k)"
values = [1.5, 2]
[scenarios.bad]
evidence = { total = { above = 7, at_most = 9 }, year = { likelihood = { dry = 1, wet = 2 } } }
do = { k = 3 }
"""

_BIF = """network "n" { property a = (1, 2); } // note
variable a { type discrete [ 2 ] { y, "n o" }; }
variable b { type discrete [ 3 ] { p, q, r }; }
variable c { type discrete [ 2 ] { y, n }; }
variable d { type discrete [ 2 ] { (0, 5], [5, 9) }; property url = http://example.org/a ; }
probability ( d ) { table 0.5, 0.5; }
probability ( a ) { table 0.25, 0.75; }
probability ( b | a ) { (y) 1, 0, 0; default .33 .33 .33; } /* note */
probability ( c | a ) { (y) 0.5, 0.5; ("n o") 0, 1; }
"""


def _agena_node(name: str, kind: str, states: list[str] | None, table: dict) -> dict:
    settings = {"type": kind, "table": table, "variables": [{"name": "k", "value": 2}]}
    return {"id": name, "configuration": settings | ({"states": states} if states else {"simulated": True})}


def _agena(kind: str, states: list[str] | None, first: str, second: str, parent: str) -> str:
    nodes = [
        _agena_node("r", "Ranked", ["lo", "hi"], {"type": "Manual", "probabilities": [[1], [3]]}),
        _agena_node("x", "ContinuousInterval", None, {"type": "Expression", "expressions": ["Gamma(2, k)"]}),
        _agena_node("z", "IntegerInterval", ["1 - 2", "3"], {"type": "Manual"}),
        _agena_node("y", kind, states, {"type": "Partitioned", "partitions": ["r"], "expressions": [first, second]}),
    ]
    links = [{"parent": name, "child": "y"} for name in ("r", parent)]
    seen = [{"node": "r", "entries": [{"value": "lo", "weight": 1}]}]
    seen += [{"node": "x", "constantName": "k", "entries": [{"value": "3"}]}]
    sets = [{"id": "s", "observations": [each | {"network": "n"} for each in seen]}]
    source = {"id": "m", "nodes": nodes[:1]}
    feeds = [{"sourceNetwork": "m", "sourceNode": "r", "targetNetwork": "n", "targetNode": "r", "type": "Marginals"}]
    networks = [{"id": "n", "nodes": nodes, "links": links}, source]
    model = {"networks": networks, "links": feeds * (states is None), "dataSets": sets}
    return json.dumps({"model": model | {"settings": {"sampleSizeRanked": 5}}}, separators=(",", ":"))


_AGENA = [
    _agena("Ranked", ["a", "b"], "TNormal(wmin(1,r,k,0.5),0.1,0,1)", "Probit(r,1,0)", "r"),
    _agena("Boolean", ["a", "b"], 'Comparative(if(x>1&&r=="lo","a","b"))', "MultinomialLogit(exp(x)/k)", "x"),
    _agena("IntegerInterval", ["0 - 2", "2 - 9"], "Binomial(4,r)", "Arithmetic(mixminmax(1,2,r,k)^2)", "r"),
    _agena("ContinuousInterval", ["0 - 1", "1", "1 - Infinity"], "Triangle(0,4,r)", "Exponential(sqrt(x))", "x"),
    _agena("IntegerInterval", None, "CompoundSum(k,z)", "Arithmetic(-abs(x)*avg(r,r)/(1-x))", "x"),
    _agena("DiscreteReal", ["0", "1"], 'Arithmetic(Indicator(r,"hi"))', "Binomial(1,0.5)", "r"),
]

_TABLES = [
    'Title, 2024\n\nid,x,note\na,"$1,250.50",fire\nb,(2.5),"two\nlines"\nc,3e2\nTotal,1548,\n',
    "sep=;\nid;x\na;1.234,5 €\nb;12%\nc;NA\n",
    ",a,b\na,1,0.5\nb,,1\n",
    "1\t0,5\n0,5\t1\n",
    "0,1\n1,0.5\n0.5,1\n",
    "name,year,x,do(n),notes\nbase,,,\nbad,Dry,>1 and <=2.5,3,text\nset,do(wet),=4,-\n",
    "x\n1\n2.5\n",
    'id,x\n,$000\n(1),(2)\na," $-   "\nb,SGD 1250.50\nc,"€ 1.250,-"\nd, -   \n',
    "id,x,\n,2023,2024\nFire,400,1\na,100,2\nb,300,3\nMotor,120,4\nc,70,5\nd,50,6\nAll years,520,7\n",
    "id,kind,x\na,Partial,1.251\nb,Total loss,950\n,Subtotal,951.251\nMean,,475\n",
    "name,x\nup,+10%\ndown,-10%\n",
]

_TEXT = '<c t="inlineStr"><is><t>{}</t></is></c>'.format
_SHEETS = [
    f"<row>{_TEXT('x')}{_TEXT('n')}</row><row><c><v>1.5</v></c><c><f>A2*2</f><v>3</v></c></row>"
    f"<row>{_TEXT('$2')}<c><f>A3*2</f><v>0</v></c></row><row><c><f>SUM(A2:A3)</f><v>3.5</v></c><c><f>B2</f></c></row>",
    '<row r="2"><c r="B2"><v>1</v></c></row><row><c t="e"><v>#N/A</v></c><c t="b"><v>1</v></c></row>',
]

_COMMANDS = [
    "1<x<=2",
    "year=dry,wet",
    "n=50:500",
    "wang=0.5",
    "mean(x) + 0.1 * tvar(x - n, 0.99) / std(x)",
    "quantile(sum(claims), 0.995) <= 2000 + n",
    "Raise max_memory or rtol=0.1, or try method='sample' in 'a/b.toml'.",
]

TARGETS = {
    "expression": Target(_expression, _EXPRESSIONS),
    "model": Target(_model_file("model.toml"), [_MODEL_FILE]),
    "bif": Target(_model_file("model.bif"), [_BIF]),
    "cmpx": Target(_model_file("model.cmpx", network="n"), _AGENA),
    "table": Target(_table, _TABLES),
    "workbook": Target(_workbook, _SHEETS),
    "command": Target(_command, _COMMANDS),
}
