import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from torchperf.responses.signs.cutoff import bunching, calibration_step
from torchperf.responses.signs.repeats import reapplying
from torchperf.responses.signs.verdict import Sign, Signs
from torchperf.responses.signs.versions import advantage


def honest(seed, rows=6000):
    return np.random.default_rng(seed).normal(-0.5, 1.2, rows)


def gamed(margins, share, seed=0, landing=0.15):
    """So many of all people, from among those narrowly rejected, stop just past the cutoff."""
    generator, moved = np.random.default_rng(seed), margins.copy()
    who = generator.choice(np.flatnonzero((margins > 0) & (margins < 1)), round(share * len(margins)), False)
    moved[who] = -generator.exponential(landing, len(who))
    return moved


def test_the_size_of_a_heap_is_the_ratio_of_the_densities():
    margins = honest(0, 200_000)
    assert "2.0 times" in bunching(np.append(margins, margins[margins <= 0][::-1] * 0.9999))[0].text


@pytest.mark.parametrize("form", ["smooth", "whole", "heaped at fives", "leaves", "one profile"])
def test_lumps_of_honest_scores_are_no_heap(form):
    def scores(seed):
        generator, points = np.random.default_rng([seed, 1]), (20 * honest(seed)).round()
        leaves = generator.normal(-0.5, 1.2, 60)
        return {
            "smooth": honest(seed),
            "whole": points,
            "heaped at fives": np.where(generator.random(6000) < 0.4, 5 * (points / 5).round(), points),
            "leaves": generator.choice(leaves, 6000, p=generator.dirichlet(np.ones(60))),
            "one profile": np.append(honest(seed), np.full(600, -0.01)),
        }[form]

    assert sum(bunching(scores(seed))[0].is_seen for seed in range(15)) <= 1


@pytest.mark.parametrize("landing", [0.15, 0.5])
def test_the_detectable_share_is_found_four_times_in_five(landing):
    """Under trees people overshoot the cutoff, which makes a broader heap."""
    share = bunching(honest(0))[1]
    seen = [
        [bunching(gamed(honest(s), f * share, s, landing))[0].is_seen for s in range(20)] for f in (0.15, 1)
    ]
    assert np.mean(seen[0]) < 0.5 and np.mean(seen[1]) >= 0.8
    assert bunching(honest(0, 100_000))[1] < share / 2


@pytest.mark.parametrize("points", [False, True])
def test_a_hole_with_nobody_in_it_is_seen(points):
    margins = honest(0)
    margins = np.where((margins > 0) & (margins < 1.5), -margins / 8, margins)
    assert bunching((10 * margins).round() if points else margins)[0].p_value < 1e-4


def test_a_heap_on_the_rejected_side_is_no_gaming_but_is_pointed_out():
    sign = bunching(-gamed(honest(0), 0.08))[0]
    assert not sign.is_seen and "Check what people want" in sign.text


def test_logs_of_the_accepted_alone_cannot_be_tested():
    sign, share = bunching(-np.abs(honest(0)))
    assert not sign.is_tested and share is None and "could not have shown" in Signs({}, share).reach


@given(st.floats(1e-3, 1e4))
def test_the_scale_of_scores_makes_no_difference(scale):
    margins = gamed(honest(1, 1500), 0.03)
    assert bunching(scale * margins)[0].p_value == pytest.approx(bunching(margins)[0].p_value, rel=1e-3)


@pytest.mark.parametrize("flip", [False, True])
def test_gamers_bring_their_outcomes_across_the_cutoff(flip):
    margins = honest(2, 20_000)
    y = 1.0 * ((np.random.default_rng(3).random(len(margins)) < expit(2 * margins - 1)) ^ flip)
    bad_only = np.where((y == 1) ^ flip, gamed(margins, 0.05), margins)
    assert calibration_step(bad_only, y).is_seen and not calibration_step(margins, y).is_seen
    assert not calibration_step(margins, np.where(margins > 0, np.nan, y)).is_tested


@pytest.mark.parametrize(("edits", "drift"), [(4, 0.0), (1, 0.0), (1, 0.5), (1, -0.5)])
def test_people_follow_a_versions_quirks_and_drift_does_not(edits, drift):
    generator, features, margins = np.random.default_rng(0), [], []

    def scores(x):
        return x.sum(-1, keepdims=True) + np.sin(np.array([5.0, 7.0, 9.0]) * x[..., :1]) / 2

    for version in range(3):
        options = generator.normal(drift * version, size=(1500, 1, 3)) + generator.normal(
            0, 0.2, (1500, edits, 3)
        )
        features.append(options[np.arange(1500), scores(options)[..., version].argmin(1)])
        margins.append(scores(features[-1]))
    assert advantage(features, margins).is_seen == (edits > 1)


@pytest.mark.parametrize("hidden", [0.0, 0.8])
def test_the_rejected_do_better_a_second_time_even_if_honest(hidden):
    generator = np.random.default_rng(0)
    truth, first = generator.normal(size=(4000, 3)), generator.uniform(0, 80, 4000)
    x, later = (truth + generator.normal(0, [0.7, 0.7, 0.01], truth.shape) for _ in range(2))
    again = np.flatnonzero(x.sum(1) > 0.5)
    gap = generator.uniform(2, 20, len(again))
    later = later[again] - np.column_stack([hidden * (again % 2), 0 * gap, gap / 400])  # the last is an age
    order = (times := np.append(first, first[again] + gap)).argsort()
    x, people = np.vstack([x, later])[order], np.append(np.arange(4000), again)[order]
    sign, moved = reapplying(x, ["debt", "cards", "youth"], x.sum(1) - 0.5, people, times[order])
    assert later.sum(1).mean() < 1.7 and sign.is_seen == bool(hidden) and moved == ["debt"] * bool(hidden)


def test_signs_are_joined_by_fishers_method():
    tests = {"a": Sign("", 0.05, True), "b": Sign("", 0.05, True), "c": Sign("not tried")}
    assert Signs(tests, None).p_value == pytest.approx(0.0025 * (1 - np.log(0.0025)))
