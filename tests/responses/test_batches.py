"""Reading from a batch whose outcomes it shows, and summarising weighted rows."""

import pytest
import torch
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchperf.responses.fitting.batches import Selection, resampled
from torchperf.responses.fitting.summaries import Rows, summarise


def scored(n, seed):
    scores = 1.5 * torch.randn(n, generator=rng(seed))
    return scores, (torch.rand(n, generator=rng(seed + 100)) < scores.sigmoid()).float()


@pytest.mark.parametrize(("below", "above"), [(1, 0), (1, 0.1), (0, 1), (0.5, 0), (0.6, 0.6)])
def test_the_chance_of_an_outcome_is_read_from_the_rows(below, above):
    scores, y = scored(4000, 1)
    known = torch.rand(4000, generator=rng(2)) < torch.where(scores > 0.4, above, below)
    found = Selection.of(scores, y.where(known, torch.nan), scored(2000, 3))
    assert found.chance(torch.tensor([0.35, 0.45])).tolist() == pytest.approx([below, above], abs=0.03)
    assert found.follows_score == (below != above) and not found.truncated


@pytest.mark.parametrize(("sign", "edge"), [(1, 0.0), (-1, 0.0), (1, -0.8), (1, 0.7)])
def test_a_batch_of_the_accepted_only_is_noticed_wherever_it_was_cut(sign, edge):
    scores, y = scored(2000, 1)
    kept = sign * scores < edge
    found = Selection.of(scores[kept], y[kept], scored(2000, 3))
    assert found.edge == pytest.approx(edge, abs=0.02) and found.truncated == (
        "above" if sign > 0 else "below"
    )
    assert found.presence(scores).bool().equal(kept)


def test_scores_that_gaming_has_lowered_are_not_taken_for_a_cut():
    scores, y = scored(2000, 1)
    assert Selection.of(scores - scores.max() - 0.5, y, scored(2000, 3)).is_complete


@given(st.lists(st.integers(1, 5), min_size=3, max_size=40))
def test_weighted_rows_are_summarised_as_repeated_ones(counts):
    rows, counts = torch.randn(len(counts), 3, generator=rng()), torch.tensor(counts)
    repeated = summarise(Rows(rows.repeat_interleave(counts, 0)), 4)
    assert_close(summarise(Rows(rows, counts.float()), 4), repeated, atol=2e-3, rtol=0)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=40))
def test_resampling_is_within_one_row_of_the_weights(weights):
    weights = torch.tensor(weights, dtype=torch.float64)
    counts = resampled(weights).bincount(minlength=len(weights))
    assert (counts - len(weights) * weights / weights.sum()).abs().max() <= 1
