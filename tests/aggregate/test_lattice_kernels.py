"""The lattice and generating-function kernels against plain NumPy."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats

from pyddbp._kernels import generating, lattice

STENCIL = np.arange(-3, 5)
CARDINALS = [Polynomial.fromroots(STENCIL[j != STENCIL]) / np.prod(j - STENCIL[j != STENCIL]) for j in STENCIL]


@pytest.mark.parametrize("tilt", [0.0, -0.3, 0.1])
def test_spread(tilt):
    density, step, low, high = Polynomial([0.3, 0.1, -0.05]), 0.5, -2.0, 6.0
    values, masses = np.array([-3.0, -0.7, 0.0, 2.2, 9.0]), np.array([0.05, 0.1, 0.1, 0.1, 0.25 / 3])
    out, sums = np.zeros((1, 64)), np.zeros((1, 4))
    panel = np.array([[1.0, 7.0, *density.coef, 0, 0, 0]])
    lattice.spread(panel, values, masses, np.array([[step, low, high, tilt]]), out, sums)

    local = (np.arange(60_000) + 0.5) / 30_000 - 1
    places, shares = np.append(values, 4 + 3 * local), np.append(masses, density(local) / 30_000)
    kept, weights = (places >= low) & (places <= high), np.zeros(64)
    cell = np.floor(places[kept] / step).astype(int)
    for j, cardinal in zip(STENCIL, CARDINALS, strict=True):
        np.add.at(
            weights, cell + j, shares[kept] * cardinal(places[kept] / step - cell) * np.exp(tilt * step * (cell + j))
        )
    recovered = np.roll(out[0], 1) - out[0] + (np.arange(64) == 0)
    assert recovered == pytest.approx(weights / weights.sum(), abs=1e-8)
    assert sums[0] == pytest.approx([0.05, shares[places > high].sum(), weights.sum(), weights.sum() - 1], abs=1e-8)


def test_unfold_and_read():
    start, step, tilt = -32, 0.25, -0.02
    points = np.arange(start, start + 128)
    masses = np.random.default_rng(1).random(128)
    tables, partial, headers, first = np.empty((1, 128)), np.empty((1, 2, 9)), np.empty((1, 8)), np.zeros(1, np.int64)
    tables[0, points] = masses * np.exp(tilt * points - 1.5)
    grids, sums = np.array([[step, 0, 0, tilt / step]]), np.array([[0.02, 0.01, 1, 0]])
    totals = np.array([[(start + 8) * step, 1.5, 0.75, 1, 10]])
    lattice.unfold(tables, first, grids, sums, totals, False, False, 0.05, partial, headers)
    assert headers[0] == pytest.approx([step, start, 0, 0.5, 0.25, -1, 2, 0])
    x, out = np.array([-3.3, 0.0, 11.07]), np.empty((5, 3))
    lattice.read(tables, partial, headers, first, np.zeros(3, np.int64), x, out)

    def interpolant(cell):
        return sum(mass * cardinal for mass, cardinal in zip(masses[cell - start + STENCIL], CARDINALS, strict=True))

    cells = np.floor(x / step).astype(int)
    heights = [interpolant(cell)(place / step - cell) for cell, place in zip(cells, x, strict=True)]
    partly = [interpolant(cell).integ()(place / step - cell) for cell, place in zip(cells, x, strict=True)]
    areas = [sum(interpolant(k).integ()(1) for k in range(cells[0], cell)) for cell in cells]
    assert out[2] == pytest.approx(np.array(heights) / step)
    assert np.diff(out[0]) == pytest.approx(np.diff(np.add(areas, partly)))
    assert out[0] + out[1] == pytest.approx(np.full(3, masses.sum() + 0.75))


def test_generating_functions():
    u = 0.97 * np.exp(1j * np.linspace(0, 3, 40))[None] - 1
    a, b, out = np.array([30.0, 12, -2.5, 0]), np.array([0, 0.4, -3, 1]), np.empty((4, 40), dtype=complex)
    z = np.array([0.9, 1.2, 0.8, 1])
    generating.panjer(u.view(float), np.zeros(4, np.int64), a, b, np.arange(4, dtype=np.int64), z, out.view(float))

    def pgf(v):
        return np.where(b[:, None] == 0, np.exp(a[:, None] * v), (1 + b[:, None] * v) ** a[:, None])

    assert out == pytest.approx(pgf(z[:, None] * (1 + u) - 1) / pgf(z[:, None] - 1), abs=1e-14)

    exponents, weights = np.array([0.0, 1, 2, 7, 40, 5000]), np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.1])
    generating.polynomial(u[0].view(float), exponents, weights, out[0].view(float))
    assert out[0] == pytest.approx((1 + u.T) ** exponents @ weights, abs=1e-14)


@pytest.mark.parametrize("z", [0.0, 0.3, 0.9])
def test_taylor_coefficients(z):
    counts = [stats.poisson(4), stats.binom(5, 0.4), stats.nbinom(2.5, 0.25), stats.binom(3, 1), stats.binom(0, 1)]
    out, n, order = np.empty((5, 8)), np.arange(400)[:, None], np.arange(8)
    generating.panjer_taylor(np.array([4, 5, -2.5, 3, 0]), np.array([0, 0.4, -3, 1, 1]), z, z - 1, out)
    # The chance that `order` claims are left, if each is kept with chance 1 - z.
    left = np.array([count.pmf(n[:, 0]) @ stats.binom.pmf(order, n, 1 - z) for count in counts])
    assert np.exp(out) * (1 - z) ** order == pytest.approx(left, rel=1e-10, abs=0)


def test_remove_terms():
    random, first = np.random.default_rng(2), np.zeros(1, np.int64)
    claims, atoms = 0.9 * np.exp(1j * random.uniform(0, 6, (2, 1, 150))) - 1
    pure, mixed = random.random((1, 5)) / 10, random.random((1, 3)) / 10
    spectra, lost = np.zeros((1, 150), dtype=complex), np.ones(1)
    generating.remove_terms(
        spectra.view(float),
        lost,
        first,
        first,
        np.array([0.2]),
        pure,
        mixed,
        (claims.view(float), np.array([[0.01, 0.07, 1.1, 0.1]])),
        (atoms.view(float), np.array([[0, 0.1, 1.3, 0.3]])),
        (0.2, 0.3, 0.5),
    )
    on_atoms, with_one_more, atom = Polynomial(pure[0]), Polynomial(mixed[0]), 1.3 * (1 + atoms)
    continuous = (1.1 * (1 + claims) - 0.2 - 0.3 * atom) / 0.5
    assert spectra == pytest.approx(-(on_atoms(atom) + with_one_more(atom) * continuous) * np.exp(-0.2), abs=1e-14)
    assert lost == pytest.approx(1 - pure.sum() - mixed.sum() + on_atoms(0.9) + with_one_more(0.9) * 0.9)


@pytest.mark.parametrize("b", [0.0, 1.0])
def test_powers_are_good_to_rounding_in_every_quadrant(b):
    random = np.random.default_rng(3)
    u = np.expm1(-(random.random((1, 999)) ** 6) + 1j * random.uniform(-3, 3, 999))
    a, row, out = np.array([0.0, 1, 7, 300]), np.arange(4, dtype=np.int64), np.empty((4, 999), dtype=complex)
    generating.panjer(u.view(float), 0 * row, a, np.full(4, b), row, np.ones(4), out.view(float))
    exact = np.exp(a[:, None] * (np.log(1 + u) if b else u))
    assert (np.abs(out - exact) <= 5e-16 * (1 + 3 * b * a[:, None]) * np.abs(exact) + 2e-20).all()


def test_terms_and_what_they_leave():
    a, terms, rest = np.array([2.0, 30]), np.empty((2, 2, 4)), np.empty((2, 2))
    logs = np.empty((2, 5))
    generating.panjer_taylor(a, np.zeros(2), 0.2, -0.8, logs)
    assert generating.term_masses(logs, 0.3, 0.5, 0.1, terms) == (0, 1)
    # The counts of claims on atoms and of continuous claims are independent.
    on_atoms = stats.poisson.pmf(np.arange(4), 0.3 * a[:, None])
    assert terms == pytest.approx(on_atoms * stats.poisson.pmf([[[0]], [[1]]], 0.5 * a[:, None]))
    summary = generating.rest_masses(logs, terms[0], terms[1], np.full(2, np.inf), 2, 1e-16, *rest)
    assert rest == pytest.approx(np.array([1 - terms.sum(axis=(0, 2)), -np.expm1(-0.8 * a)]))
    assert summary == pytest.approx(((rest[0] / rest[1]).max(), True, terms[0, 0].sum()))
