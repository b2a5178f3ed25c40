import torch
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st

from torchperf.core.samples import subsample, trimmed


@given(length=st.sampled_from([5, 3000, 70_001, 1_000_003]), n=st.sampled_from([0, 1, 1000]))
def test_a_subsample_has_distinct_rows_from_all_over(length, n):
    rows, twice = subsample((torch.arange(length), 2 * torch.arange(length)), n, rng())
    assert len(rows.unique()) == len(rows) == min(n, length) and torch.equal(twice, 2 * rows)
    assert len(rows) < 1000 or abs(rows.double().mean() / length - 0.5) < 0.03


@given(lengths=st.lists(st.integers(1, 50), min_size=1, max_size=6), rows=st.integers(1, 120))
def test_trimming_cuts_the_longest_samples_and_no_more_than_it_must(lengths, rows):
    kept = [len(z[0]) for z in trimmed([(torch.zeros(n),) for n in lengths], rows)]
    fitting = [most for most in range(1, 51) if sum(min(n, most) for n in lengths) <= rows]
    assert kept == [min(n, max(fitting, default=1)) for n in lengths]
