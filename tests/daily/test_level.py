import numpy as np
import pytest

from xcpd._model.thresholds import LEVEL_GRID, adapted, levels_in_use


@pytest.mark.parametrize(("batch", "step"), [(1, 0.1), (20, 0.02)])
def test_coverage_keeps_its_bound_against_cases_chosen_to_break_it(batch, step):
    rng, tracked, missed = np.random.default_rng(0), LEVEL_GRID, 0
    for turn in range(1, 601):
        used = levels_in_use(tracked)
        # Runs of sure misses, of sure hits, and of cases on the edge of some set.
        edge = rng.choice(used) + rng.choice([-1e-9, 1e-9])
        pvalues = np.full(batch, np.clip((0, 1, edge)[turn // 100 % 3], 1e-9, 1))
        missed = missed + (pvalues[:, None] <= used).sum(axis=0)
        tracked, cases = adapted(tracked, pvalues, step), turn * batch
        assert abs(missed / cases - LEVEL_GRID).max() <= (1 + step * batch) / (step * cases)
