"""The places next to each place, against index arithmetic on regular grids."""

import numpy as np
import pytest

import jaxda as jd


def adjacent(coords, **options):
    grid = jd.Localization(coords, coords[:1], 1.0, **options)._with_adjacent()
    return grid._table("adjacent")


def shifted(shape, closed):
    """One and two steps down and up each axis."""
    index, rows = np.indices(shape).reshape(len(shape), -1), []
    for steps in 1, 2:
        for axis in range(len(shape)):
            for sign in -1, 1:
                moved = index + sign * steps * np.eye(len(shape), dtype=int)[:, [axis]]
                inside = closed[axis] | ((moved[axis] >= 0) & (moved[axis] < shape[axis]))
                rows.append(np.where(inside, np.ravel_multi_index(moved, shape, "wrap"), -1))
    return np.array(rows)


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


@pytest.mark.parametrize(("period", "closed"), [(7, True), (70, False), (None, False)])
def test_a_line_closes_only_if_it_fills_its_period(period, closed):
    np.testing.assert_array_equal(adjacent(np.arange(7.0), period=period), shifted((7,), [closed]))


def test_units_and_stretched_levels_do_not_matter():
    coords = mesh(1e5 * np.arange(5), np.arange(4), 3.0 ** np.arange(6))
    np.testing.assert_array_equal(adjacent(coords), shifted((5, 4, 6), [False] * 3))


def test_a_sphere_closes_in_longitude():
    coords = mesh([-60, -20, 20, 60], np.arange(0, 360, 60))
    found = adjacent(coords, metric="haversine")
    np.testing.assert_array_equal(found, shifted((4, 6), [False, True]))
