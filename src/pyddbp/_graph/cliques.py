"""The junction tree of an elimination order, and the search for a cheap one."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, prod

from pyddbp._graph.triangulation import Elimination, Scope, least_fill_first, smallest_clique_first

# A sparse table has about this many entries for each combination of its parents' cells.
ENTRIES_PER_ROW = 3
# Below this many cells, a clique costs less to visit than to plan.
SMALL_CLIQUE = 256
# About the operations that run in the time that one more search takes, for each edge of the triangulated graph.
_SEARCH_OPERATIONS = 20_000
_MOST_SEARCHES = 24
# A small graph has few good orders, so a few searches without a gain are enough.
_PATIENCE, _MANY_CLIQUES = 3, 40
# Searches stop when they have together triangulated this many edges, which takes about a third of a second.
_MOST_SEARCHED_EDGES = 60_000


@dataclass(slots=True, eq=False)
class Clique:
    """All scopes here list their variables in the order of elimination."""

    variables: Scope
    separator: Scope  # What it shares with its parent, and () at a root.
    tables: list[int]  # Positions among the scopes.
    children: list[Clique]


@dataclass(slots=True, eq=False)
class CliqueTree:
    """A forest, when the graph is disconnected. Tables with an empty scope belong to no clique."""

    cliques: list[Clique]  # Children come before their parents.
    position: dict[int, int]  # Each variable's place in the order of elimination.
    eliminated_in: dict[int, Clique]
    obstacle: Scope = ()  # If not empty, a clique so large that the tree was not built.

    def home(self, scope: Scope) -> Clique:
        """A clique that holds the scope, provided that some table does."""
        return self.eliminated_in[scope[0] if len(scope) == 1 else min(scope, key=self.position.__getitem__)]


def cell_count(scope: Iterable[int], sizes: Sequence[int] | Mapping[int, int]) -> float:
    return prod(map(sizes.__getitem__, scope), start=1.0)


def visited_cells(variables: Iterable[int], sparse_scopes: Iterable[Scope], sizes: Sequence[int]) -> float:
    """How many cells of a clique are left once its sparse tables have ruled out the others."""
    cells = cell_count(variables, sizes)
    for child in {scope[-1] for scope in sparse_scopes if scope}:
        cells *= min(1.0, ENTRIES_PER_ROW / sizes[child])
    return cells


def junction_tree(scopes: Sequence[Scope], sizes: Sequence[int], sparse: Collection[int] = ()) -> CliqueTree:
    """Search for as long as the best tree so far would take longer to use than to improve."""
    first = smallest_clique_first(scopes, sizes)
    best = clique_tree(first, scopes, sizes, sparse)
    if best.obstacle or not first.fill:
        return best
    least = _effort(best, scopes, sizes, sparse)
    last_gain = 0
    for seed in range(min(_MOST_SEARCHES, _MOST_SEARCHED_EDGES // first.edges)):
        # Sparse tables come from partitions that will grow, and the first rule is at its worst on them.
        if least < _SEARCH_OPERATIONS * first.edges * (seed + 0.5) and (seed or not sparse):
            break
        tree = clique_tree(least_fill_first(scopes, sizes, seed), scopes, sizes, sparse)
        effort = _effort(tree, scopes, sizes, sparse)
        if effort < least:
            best, least, last_gain = tree, effort, seed
        elif seed - last_gain >= _PATIENCE and len(best.cliques) < _MANY_CLIQUES:
            break
    return best


def clique_tree(
    elimination: Elimination, scopes: Sequence[Scope], sizes: Sequence[int], sparse: Collection[int]
) -> CliqueTree:
    """Give each variable a clique, or the clique of a child that already holds all of its neighbours."""
    if elimination.obstacle:
        return CliqueTree([], {}, {}, elimination.obstacle)
    position = {variable: place for place, variable in enumerate(elimination.neighbours)}
    order, place_of = list(position), position.__getitem__
    tables_at: dict[int, list[int]] = {variable: [] for variable in position}
    children_at: dict[int, list[Clique]] = {variable: [] for variable in position}
    for table, scope in enumerate(scopes):
        if scope:
            tables_at[order[min(map(place_of, scope))]].append(table)

    def is_worth_extending(child: Clique, further_inputs: int) -> bool:
        # A dense clique is best summed one variable at a time, since each step shrinks it. The message from a sparse
        # one would be no smaller than the table itself.
        if not further_inputs:
            return True
        sparse_scopes = [scopes[table] for table in child.tables if table in sparse] if sparse else None
        if sparse_scopes:
            return 8 * cell_count(child.separator, sizes) > visited_cells(child.variables, sparse_scopes, sizes)
        return not sparse and cell_count(child.variables, sizes) <= SMALL_CLIQUE

    eliminated_in: dict[int, Clique] = {}
    finished: dict[Clique, None] = {}
    for variable, neighbours in elimination.neighbours.items():
        tables, children = tables_at[variable], children_at[variable]
        for clique in children:
            if len(clique.separator) > len(neighbours) and is_worth_extending(clique, len(tables) + len(children) - 1):
                children.remove(clique)
                del finished[clique]
                clique.separator = separator = clique.separator[1:]
                clique.tables += tables
                clique.children += children
                break
        else:
            separator = tuple(sorted(neighbours, key=place_of))
            clique = Clique((variable, *separator), separator, tables, children)
        eliminated_in[variable] = clique
        finished[clique] = None
        if separator:
            children_at[separator[0]].append(clique)
    return CliqueTree(list(finished), position, eliminated_in)


def _effort(tree: CliqueTree, scopes: Sequence[Scope], sizes: Sequence[int], sparse: Collection[int]) -> float:
    """Operations, roughly. A cell that must be stored counts for much more than one that is only visited."""
    effort = inf if tree.obstacle else 0.0
    for clique in tree.cliques:
        sparse_scopes = [scopes[table] for table in clique.tables if table in sparse] if sparse else []
        visited = (
            visited_cells(clique.variables, sparse_scopes, sizes) if sparse else cell_count(clique.variables, sizes)
        )
        effort += visited * (2 + len(clique.tables) + 2 * len(clique.children))
        effort += 30 * cell_count(clique.separator, sizes)
        if len(sparse_scopes) > 1:
            effort += 100 * visited_cells(set().union(*sparse_scopes), sparse_scopes, sizes)
    return effort
