"""The signs of gaming in a log, whatever any response makes of it."""

import numpy as np
import torch

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.responses.logs.log import SAMPLE_ROWS, SORTED_ROWS, Entry, Log
from torchperf.responses.rows import Preference, sign_of
from torchperf.responses.signs.cutoff import bunching, calibration_step
from torchperf.responses.signs.verdict import FALSE_ALARMS, Signs
from torchperf.responses.signs.versions import advantage

_LOOKS = 4  # a learner looks after every deployment, which is worth about so many independent looks
_MOST_FEATURES = 64  # for a regression on all of them, which takes the square of that in time
_VERSIONS = 4  # the latest, whose rows are scored under each other


def signs_in(log: Log, wants: Preference | int) -> Signs:
    """Test a log for signs of gaming. Those at a cutoff need two classes, and the rejected's rows."""
    whole = [each for each in log.entries if each.model and not each.selection.truncated]
    if not whole or log.labels != [0, 1]:
        return Signs({}, None)

    def margins(entry: Entry, z: Sample | None = None) -> np.ndarray:
        return (entry.scores(z).cpu().double().numpy() - log.cutoff) * sign_of(wants)

    whole = [each.some(SORTED_ROWS) for each in whole]
    rows = [each.z for each in whole]
    own, outcomes = np.concatenate([*map(margins, whole)]), torch.cat([z[1].flatten() for z in rows])
    heap, detectable = bunching(own)
    latest = [subsample(z, SAMPLE_ROWS // _VERSIONS, stream(0, "versions")) for z in rows[-_VERSIONS:]]
    tests = {
        "bunching": heap,
        "calibration": calibration_step(own, outcomes.cpu().double().numpy()),
    }
    if rows[0][0].shape[1] <= _MOST_FEATURES:
        tests["versions"] = advantage(
            [z[0].cpu().double().numpy() for z in latest],
            [np.column_stack([margins(each, z) for each in whole[-_VERSIONS:]]) for z in latest],
        )
    return Signs(tests, detectable, FALSE_ALARMS / _LOOKS)
