"""Reading from a batch whose outcomes it shows."""

import pytest
import torch
from helpers import rng

from torchperf.responses.logs.selection import Selection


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


@pytest.mark.parametrize(("arrive", "truncated"), [(1.0, None), (0.4, "above")])
def test_a_heap_that_holds_all_the_rejected_shows_that_none_is_missing(arrive, truncated):
    usual, scores, luck = torch.randn(3, 2000, generator=torch.Generator().manual_seed(0))
    moves = (scores > 0) & (torch.special.ndtr(luck) < arrive)
    scores = (-0.01 + luck / 1000).where(moves, scores)[moves | (scores < 0)]
    found = Selection.of(scores, torch.zeros(len(scores)), (usual, (usual > 0).float()))
    assert found.truncated == truncated
