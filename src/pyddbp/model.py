"""The model: what users build, and put their questions to."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from pyddbp._engines.interface import DEFAULT_MAX_MEMORY
from pyddbp._errors import AccuracyWarning
from pyddbp._language.expression import Node
from pyddbp._language.printing import listing
from pyddbp._language.specification import Specification
from pyddbp._options import (
    AllocationOptions,
    BatchOptions,
    DecisionOptions,
    Progress,
    SensitivityOptions,
    check_method,
    make_settings,
    open_progress,
    whole_number,
    with_options,
)
from pyddbp._report.shortfall import describe_shortfall
from pyddbp._types import Array

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from pyddbp._analysis.allocation import Allocation
    from pyddbp._analysis.effects import Sensitivity
    from pyddbp._analysis.optimum import Optimum
    from pyddbp._analysis.outcomes import ListedOutcomes, NamedOutcomes
    from pyddbp._analysis.regions import RegionGraph
    from pyddbp._results.result import Result


class Model(Specification):
    """A Bayesian network of named nodes. Asking a question never changes it, so threads may share one."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file that holds all the model's data. If saving fails, an existing file stays whole.

        A name that ends in .bif gives the BIF network of a discrete model.
        """
        from pyddbp._io.save import write_file

        write_file(self, path, _infer)

    @staticmethod
    def from_pyagrum(network: Any) -> Model:
        """A model with the names, labels and tables of a `pyagrum.BayesNet`."""
        from pyddbp._io.agrum import from_pyagrum

        return _as_model(from_pyagrum(network))

    def plot(self, ax: Any = None) -> Any:
        """Draw the network, and return matplotlib's axes."""
        from pyddbp._report.diagram import plot_network

        return plot_network(self, ax)

    def __repr__(self) -> str:
        return f"<Model of {len(self)} node{'' if len(self) == 1 else 's'}{': ' if self else ''}{listing(self)}>"

    # Asking

    def infer(
        self,
        evidence: Mapping[Any, Any] | None = None,
        *,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
        method: str = "auto",
        rtol: float = 1e-3,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        threads: int | None = None,
        progress: bool | Progress | None = None,
    ) -> Result:
        """The distribution of each queried node, given the evidence.

        evidence: by node, a number, a label, bounds such as {"above": 750}, or {"likelihood": {label: weight}}.
        query: the nodes wanted; by default, all but the lists.
        do: by node, a value that is set by intervention, which leaves the node's causes unaffected.
        scenario: one of `scenarios`, to which `evidence` and `do` are added.
        method: "auto", "ddjt", "bfe", "ddbp", "trc" or "sample".
        rtol: the accuracy asked for. An `AccuracyWarning` says when it is not reached.
        max_memory: bytes, or text such as "2GB". A plan that needs more raises `ResourceLimitError`.
        threads: by default, one for each usable core.
        progress: True for a bar on the terminal, or a function of the stage and the share of it that is done.
        """
        from pyddbp._engines.correlation import as_result
        from pyddbp._engines.routes import answer

        method, settings = check_method(method), make_settings(rtol, max_memory, threads)
        question = self._question(evidence, query, do, scenario)
        with open_progress(progress) as report:
            found = answer(question, method, settings if report is None else replace(settings, progress=report))
        result = as_result(found, question, method, settings)
        if not result.converged:
            warnings.warn(describe_shortfall(result), AccuracyWarning, stacklevel=2)
        return result

    def explain(
        self,
        evidence: Mapping[Any, Any] | None = None,
        *,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
        method: str = "auto",
        rtol: float = 1e-3,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        threads: int | None = None,
    ) -> str:
        """The plan that `infer` would follow with these arguments: which engine, why, and at what cost."""
        from pyddbp._engines.routes import explain

        method, settings = check_method(method), make_settings(rtol, max_memory, threads)
        return explain(self._question(evidence, query, do, scenario), method, settings)

    def sample(
        self,
        n: int,
        seed: int | np.random.Generator | None = None,
        *,
        evidence: Mapping[Any, Any] | None = None,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
    ) -> dict[str, Array]:
        """`n` joint draws, as an array for each queried node. The same seed gives the same draws."""
        from pyddbp._engines.sampler.draws import draw

        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**63))
        question = self._question(evidence, query, do, scenario)
        draws = draw(question, whole_number(n, "n", 1), whole_number(seed, "seed", 0))
        labels = question.definitions.labels
        return {
            name: np.array(labels[name])[values.astype(int)] if name in labels else values
            for name, values in draws.items()
        }

    @overload
    def infer_many(
        self,
        scenarios: Mapping[Any, Any] | None = None,
        executor: Executor | None = None,
        **options: Unpack[BatchOptions],
    ) -> NamedOutcomes: ...
    @overload
    def infer_many(
        self,
        scenarios: Sequence[Any] | Iterator[Any],
        executor: Executor | None = None,
        **options: Unpack[BatchOptions],
    ) -> ListedOutcomes: ...
    @with_options(BatchOptions)
    def infer_many(
        self, scenarios: Iterable[Any] | None = None, executor: Executor | None = None, **options: Unpack[BatchOptions]
    ) -> NamedOutcomes | ListedOutcomes:
        """A result for each scenario (by default, the model's own), with `infer`'s options.

        The work runs on threads, or on the executor. A scenario that fails has its error in place of a result.
        """
        from pyddbp._analysis.batch import infer_many

        return infer_many(self, scenarios, executor=executor, **options)

    @with_options(AllocationOptions)
    def allocate(
        self,
        total: str | Node,
        parts: Iterable[str | Node],
        p: float | None = None,
        *,
        distortion: Callable[[Any], Any] | None = None,
        **options: Unpack[AllocationOptions],
    ) -> Allocation:
        """Each part's contribution to the total's TVaR at level `p`, or to its mean under a `distortion`."""
        from pyddbp._analysis.allocation import allocate

        return allocate(self, total, parts, p, distortion, **options)

    @with_options(SensitivityOptions)
    def sensitivity(self, target: str | Node, p: float, **options: Unpack[SensitivityOptions]) -> Sensitivity:
        """The target's causes, ranked by how far they move its mean and its tail beyond level `p`."""
        from pyddbp._analysis.sensitivity import sensitivity

        return sensitivity(self, target, p, **options)

    @with_options(DecisionOptions)
    def optimize(
        self,
        decisions: Mapping[Any, Iterable[Any]],
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: str | Iterable[str] = (),
        executor: Executor | None = None,
        **options: Unpack[DecisionOptions],
    ) -> Optimum:
        """The best choice of some nodes, each set as by `do`, with `infer`'s options.

        decisions: by node, a range as a tuple (low, high), or a list of values or labels.
        minimize, maximize: arithmetic on mean(node), std(node), quantile(node, p) and tvar(node, p), as text.
        subject_to: comparisons of the same, such as "quantile(net, 0.995) <= 2000".
        executor: where to solve the choices, as in `infer_many`.
        """
        from pyddbp._analysis.decisions import optimize

        return optimize(self, decisions, minimize, maximize, subject_to, executor, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        evidence: Mapping[Any, Any] | None = None,
        *,
        title: str | None = None,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | Sequence[str] | None = None,
        losses: str | Node | Iterable[str | Node] | None = None,
        allocate: Mapping[str, Any] | None = None,
        sensitivity: Mapping[str, Any] | None = None,
        optimize: Mapping[str, Any] | None = None,
        method: str = "auto",
        rtol: float = 1e-3,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        threads: int | None = None,
        progress: bool | Progress | None = None,
    ) -> None:
        """Write a page of HTML, for a reader who has not seen the model. It takes `infer`'s options.

        scenario: one of `scenarios`, or a list of them to set side by side.
        losses: the nodes that have return periods; by default, those that look like losses.
        allocate, sensitivity, optimize: the arguments of that method, such as {"target": "total", "p": 0.99}, to add
            its answer to the page. With `optimize`, all the other figures are those at the best choice.
        """
        from pyddbp._analysis import studies
        from pyddbp._io.outputs import check_output, check_page, write_output
        from pyddbp._report import gallery, page

        check_output(path, self)
        check_page(path)
        gallery.image_formats()  # A missing matplotlib is better known before the work.
        names = scenario if isinstance(scenario, list | tuple) else [] if scenario is None else [scenario]
        scenarios = {str(name): self._scenario(name) for name in names}
        study = studies.begin(self, scenarios, evidence, do, is_batch=len(scenarios) > 1, title=title)
        asked = {"optimize": optimize, "allocate": allocate, "sensitivity": sensitivity}
        options = {"method": method, "rtol": rtol, "max_memory": max_memory, "threads": threads, "progress": progress}
        study = studies.analyse(study, self, [pair for pair in asked.items() if pair[1] is not None], options)
        study = studies.compare(studies.answer(study, self, query, options), self, losses, options)
        write_output(path, page.as_bytes(study))

    def factorize(self, full: bool = False) -> Model:
        """The binary-factorized model. With `full`, the complete form that the TRC regions are defined on."""
        from pyddbp._analysis.structure import factorize

        return factorize(self, full)

    def region_graph(self) -> RegionGraph:
        """The regions of triplet region construction (TRC)."""
        from pyddbp._analysis.structure import region_graph

        return region_graph(self)


def load(path: str | os.PathLike[str], *, network: str | None = None) -> Model:
    """Read a model file (.toml), an AgenaRisk model (.cmpx or .json), a BIF network (.bif), or what pyAgrum reads.

    `network` picks one network of an AgenaRisk file that holds several.
    """
    from pyddbp._io.load import read_file

    return _as_model(read_file(path, network, _infer))


def _as_model(specification: Specification) -> Model:
    model = Model()
    vars(model).update(vars(specification))
    return model


def _infer(specification: Specification, **question: Any) -> Result:
    return _as_model(specification).infer(**question)
