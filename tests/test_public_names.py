"""Public names are a promise for ever, so each addition or removal must be made here too. Also the layering."""

import ast
import graphlib
import pkgutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pyddbp as bp

PACKAGE = Path(bp.__file__).parent

DISTRIBUTIONS = """
    Normal LogNormal Gamma Exponential Beta Uniform Triangular PERT Weibull Pareto Lomax GPD StudentT Logistic Gumbel
    Burr InverseGamma InverseGaussian ChiSquared Bernoulli Binomial Poisson Geometric NegativeBinomial
    MBBEFD Cauchy Laplace DiscreteUniform
    Categorical Table Mixture Truncated Empirical Compound Largest Claims
    MultivariateNormal GaussianCopula StudentTCopula ClaytonCopula GumbelCopula FrankCopula"""
FUNCTIONS = """distortion cdf ppf interp expit logit sin cos load column matrix
    exp log log1p sqrt abs floor min max sum where switch layer"""
CLASSES = "Model Result Marginal Expression Node"
ERRORS = "Error ModelError ImpossibleEvidenceError ResourceLimitError AccuracyWarning DataWarning"
#: Of everything that users get hold of, apart from what a mapping or an exception has anyway.
ATTRIBUTES = {
    "Model": """add add_scenario allocate copy explain expression factorize from_pyagrum infer infer_many labels names
        observe optimize parents plot region_graph report sample save scenarios sensitivity""",
    "Result": "converged corr diagnostics log_evidence method rtol summary to_dict to_frame",
    "Marginal": """cdf distorted error expect interval isf labels lev mean median pdf plot pmf ppf probabilities rvs sf
        skew std stop_loss support tvar var""",
    "Node": "name",
    "Allocation": "converged error p rtol shares to_frame total tvar value_at_risk",
    "Sensitivity": "converged error mean p plot rtol tail_probability target to_frame value_at_risk",
    "Optimum": "choice converged plot result to_frame value",
    "NamedOutcomes": "converged errors to_frame",
    "RegionGraph": "edges regions",
}

#: From the top down. A part may import from its own line and those below.
LAYERS = [
    {"__main__", "cli", "_commands"},
    {"__init__"},
    {"model"},
    {"_io"},
    {"_analysis"},
    {"_options"},
    {"_engines", "_report"},
    {"_discretize"},
    {"_aggregate", "_propagation"},
    {"_graph"},
    {"_program"},
    {"_language", "_results"},
    {"_laws", "_traversal"},
    {"_kernels", "_errors", "_lazy", "_limits", "_parallel", "_records", "_rounding", "_types", "_version"},
]
#: `Marginal.plot` only forwards to the drawing code, which it loads when it is called.
UPWARD = {("_results/marginal.py", "_report")}


def public(thing):
    inherited = dir(Mapping) if isinstance(thing, Mapping) else dir(Exception)
    return {name for name in dir(thing) if not name.startswith("_") and name not in inherited}


def imported_parts(node):
    """The parts of the package that this code imports when it runs."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for package, part, *_ in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
            if package == "pyddbp":
                yield "__init__" if not part or part in bp.__all__ else part
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from imported_parts(child)


def test_the_names_of_the_package():
    promised = set(f"{DISTRIBUTIONS} {FUNCTIONS} {CLASSES} {ERRORS}".split())
    assert sorted(bp.__all__) == sorted(promised | {"__version__"})
    assert public(bp) - {"cli", "model"} == promised
    assert {module.name for module in pkgutil.iter_modules(bp.__path__) if module.name[0] != "_"} == {"cli", "model"}


def test_the_attributes_of_what_users_get():
    model = bp.Model()
    model.add("total", model.add("x", bp.Normal(0, 1)) + model.add("y", bp.Normal(0, 1)))
    result = model.infer()
    analyses = model.allocate("total", ["x", "y"], 0.9), model.sensitivity("total", 0.9), model.infer_many({"a": {}})
    things = model, model["x"], result, result["x"], model.region_graph(), *analyses
    things += (model.optimize({"x": [0, 1]}, minimize="mean(total)"),)
    found = {type(thing).__name__: public(thing) for thing in things}
    assert found == {name: set(attributes.split()) for name, attributes in ATTRIBUTES.items()}


def test_expressions_and_errors_have_no_attributes_of_their_own():
    names = f"Expression {DISTRIBUTIONS} {ERRORS}".split()
    assert {name: public(getattr(bp, name)) for name in names} == {name: set() for name in names}


def test_public_names_have_docstrings():
    assert [name for name in bp.__all__ if not getattr(bp, name).__doc__] == []


def test_layers_import_downwards_only():
    depth = {part: position for position, layer in enumerate(LAYERS) for part in layer}
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        file = path.relative_to(PACKAGE)
        own = depth[file.parts[0].removesuffix(".py")]
        upward |= {(file.as_posix(), p) for p in imported_parts(ast.parse(path.read_bytes())) if depth[p] < own}
    assert upward == UPWARD


def test_no_modules_import_each_other_in_a_cycle():
    paths = {
        ".".join(("pyddbp", *path.relative_to(PACKAGE).with_suffix("").parts)): path for path in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    imports = {
        name: paths.keys() & imported_modules(ast.parse(path.read_bytes()), paths) for name, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(paths)


def imported_modules(node, known):
    """Also those that a function imports when it is called."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.ImportFrom):
        return {own if (own := f"{node.module}.{name.name}") in known else node.module for name in node.names}
    return set().union(*(imported_modules(child, known) for child in ast.iter_child_nodes(node)))


def test_importing_loads_nothing_heavy():
    # Some releases of scipy.special load scipy.linalg themselves, which is beyond our control.
    code = "import sys, scipy.special; before = set(sys.modules); import pyddbp; print(*set(sys.modules) - before)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    packages = {name.partition(".")[0] for name in loaded}
    assert {name for name in packages - sys.stdlib_module_names if "cython" not in name} - {"numpy"} == {"pyddbp"}
