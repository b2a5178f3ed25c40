"""Covers of a set that is known only through a differentiable membership test."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchperf.errors import InputError, positive
from torchperf.optim.geometry import Distance, diameter, euclidean
from torchperf.optim.search import Objective, Search
from torchperf.spaces import Ball, Space

_SEARCH = Search(steps=40, restarts=24, candidates=512)


def cover(
    space: Space,
    radius: float,
    like: Tensor,
    generator: torch.Generator,
    most: int = 5000,
    distance: Distance = euclidean,
) -> Tensor:
    """Build an (N, d) cover of a `space`, in which search finds no model beyond `radius` from them all.

    `like` is any (d,) vector, for the dimension, dtype and device, and the search draws from `generator`.
    `distance` is as for `PerformativeBounds`. A cover of more than `most` points is refused.
    """
    space.check_dimension(len(like))
    if fewest_points(space, positive("radius", radius), like, distance) <= most:
        net = build_net(
            space, radius, lambda thetas: -thetas.new_ones(len(thetas)), like[None], most, generator, distance
        )
        if len(net) <= most:
            return net
    raise InputError(
        f"A cover of radius {radius:g} needs more than {most:,} points. Raise the radius or `most`."
    )


def fewest_points(space: Space, radius: float, like: Tensor, distance: Distance = euclidean) -> float:
    """Bound from below, by volume, the number of points in any cover of the whole space."""
    if math.isinf(radius) or distance is not euclidean:
        return 1.0
    return max(1.0, math.exp(min(700.0, space.log_volume(len(like)) - Ball(radius).log_volume(len(like)))))


def build_net(
    space: Space,
    radius: float,
    violation: Objective,
    hints: Tensor,
    most: int,
    generator: torch.Generator,
    distance: Distance = euclidean,
) -> Tensor:
    """Build a net of (N, d) points, more than `radius` apart, over what is found of {violation ≤ 0}.

    The first is a member picked at random, and each next one is the known member farthest from those so
    far. Members are looked for by sampling, then by gradient search for one that is still uncovered, from
    `hints` (K, d) too. It stops early at `most` + 1 points. The net is empty if no member is found.
    """
    net, rate = hints[:0], min(0.05, 2 * radius / diameter(distance, space, hints[0]))

    def unwanted(thetas: Tensor) -> Tensor:
        """Score points so that a member which the net does not cover is at most zero."""
        if len(net) == 0:
            return violation(thetas)
        return torch.maximum(violation(thetas), 1 - distance(net, thetas).amin(0) / radius)

    while len(net) <= most and not (len(net) and math.isinf(radius)):
        size = len(net)
        sampled = space.sample(_SEARCH.candidates, hints[0], generator)
        with torch.no_grad():
            scores = unwanted(sampled).nan_to_num(math.inf)
        found = sampled[scores <= 0]
        if len(found) == 0:
            starts = torch.cat([hints, sampled[scores.topk(_SEARCH.restarts, largest=False).indices]])
            result = replace(_SEARCH, rate=rate).descend(unwanted, space, starts)
            found = result.thetas[result.values <= 0]
        net = _farthest_first(net, found, radius, most + 1, distance)
        if len(net) == size:
            break
    return net


@torch.no_grad()
def _farthest_first(net: Tensor, members: Tensor, radius: float, limit: int, distance: Distance) -> Tensor:
    if len(members) == 0:
        return net
    points = list(net) or [members[0]]
    gaps = distance(torch.stack(points), members).amin(0)
    while len(points) < limit and gaps.max() > radius:
        points.append(members[gaps.argmax()])
        gaps = gaps.minimum(distance(points[-1][None], members)[0])
    return torch.stack(points)


def meets_ball(
    space: Space,
    centres: Tensor,
    radius: float,
    violation: Objective,
    generator: torch.Generator,
    distance: Distance = euclidean,
) -> Tensor:
    """Search the ball around each of (N, d) centres for a member of the set; give (N,) whether found."""
    with torch.no_grad():
        meets = violation(centres) <= 0
    outside, unit, tries, kept = centres[~meets], Ball(1.0), 32, 3
    if len(outside) == 0:
        return meets
    reach = 2 * float(space.scale(centres[0]).norm())
    if distance is euclidean:
        reach = min(radius, reach * math.sqrt(centres.shape[1]))

    def within(offsets: Tensor) -> Tensor:
        """Evaluate the violation at projected offsets, which convexity keeps within their balls."""
        each = len(offsets) // len(outside)
        thetas = space.project(outside.repeat_interleave(each, 0) + reach * offsets)
        if distance is euclidean:
            return violation(thetas)
        own = [
            distance(centre[None], near)[0] for centre, near in zip(outside, thetas.split(each), strict=True)
        ]
        return violation(thetas).maximum(torch.cat(own) / radius - 1)

    offsets = unit.sample(tries, centres[0], generator)
    with torch.no_grad():
        scores = within(offsets.repeat(len(outside), 1)).nan_to_num(math.inf).view(len(outside), tries)
    starts = offsets[scores.topk(kept, largest=False).indices.flatten()]
    least = replace(_SEARCH, rate=0.1).descend(within, unit, starts).values.view(-1, kept).amin(1)
    return meets.masked_scatter(~meets, least <= 0)
