"""A rival's best setting in hindsight, from a grid that grows until that setting is not at its edge."""

import heapq
import math


def neighbours(ladders, setting):
    """The settings that are one rung away, on one of the ladders."""
    for axis, rungs in enumerate(ladders):
        place = rungs.index(setting[axis])
        for value in (*rungs[max(0, place - 1) : place], *rungs[place + 1 : place + 2]):
            yield (*setting[:axis], value, *setting[axis + 1 :])


def race(first, near, regrets, contenders):
    """The `contenders` settings with the least regret. `regrets(setting)` yields a run's, piece by piece.

    Regret only grows, so it is enough to advance whichever setting has the least so far. They then finish in
    the order of their regret, and the rest need not. The settings `near` a winner join the race.
    """
    runs, queue, finished, expanded = {}, [], [], math.inf

    def enter(settings):
        for setting in (setting for setting in settings if setting not in runs):
            runs[setting] = regrets(setting)
            heapq.heappush(queue, (0.0, len(runs), setting))

    enter(first)
    while queue and (len(finished) < contenders or queue[0][0] < finished[0][0]):
        regret, order, setting = heapq.heappop(queue)
        if (piece := next(runs[setting], None)) is not None:
            heapq.heappush(queue, (regret + (math.inf if math.isnan(piece) else piece), order, setting))
        else:
            finished = sorted([*finished, (regret, order, setting)])
            if finished[0][0] < expanded:
                expanded = finished[0][0]
                enter(near(finished[0][2]))
    return [setting for *_, setting in finished[:contenders]]
