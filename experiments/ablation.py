"""What each of the learner's mechanisms earns: the risk that the scoreboard's trials add without it."""

from contextlib import ExitStack
from unittest import mock

from harness import mean_and_error, print_table, run_keyed
from scoreboard import mean_and_final, options_of, ours, seeds_of

from torchperf.responses.fitting.families.mobility import _designs
from torchperf.responses.models.best import STRATEGIES

FITTING = "torchperf.responses.fitting"
FAMILIES, GRADIENTS = f"{FITTING}.families.mobility", f"{FITTING}.families.gradients.GradientFamily"
PROPOSAL = "torchperf.learners.response.proposal"
NEVER = 1e9


def without_aim(aim):
    return {"torchperf.responses.BestResponse.aims": [each for each in STRATEGIES if each != aim]}


# For each mechanism, the trial that it is meant for, and what has to be replaced to switch it off.
MECHANISMS = {
    "the account `cutoff`": ("credit, cutoff", without_aim("cutoff")),
    "the account `rumour`": ("credit, rumour", without_aim("rumour")),
    "the account `near`": ("credit, near", without_aim("near")),
    "people who are slow to hear": ("credit, unequal, slow", {f"{FAMILIES}._SLOW": -NEVER}),
    "training for those who will not have heard": (
        "credit, unequal, slow",
        {f"{PROPOSAL}.Proposal._unaware": 0.0},
    ),
    "the simple remedy": ("credit, one_column", {f"{PROPOSAL}.Proposal.or_remedy": lambda _, found: found}),
    "legal values": (
        "taiwan, whole",
        {"torchperf.responses.models.legal.LegalValues.narrowed": lambda own, *_: own},
    ),
    "leaps in the fit": ("taiwan, whole", {f"{GRADIENTS}.leaps": lambda *_: []}),
    "counts stay put until seen to move": (
        "credit, whole",
        {f"{GRADIENTS}.{name}": lambda _, own, *__: own for name in ("sparse", "pruned", "confined")},
    ),
    "a prior that ties the labels": (
        "credit, exact",
        {
            f"{FAMILIES}.MobilityFamily.tie_odds": {
                "alike": -NEVER,
                "alone": -NEVER,
                "cheap": -NEVER,
                "unequal": -NEVER,
                "free": 0,
            }
        },
    ),
    "odds of 400 to 1 for a response": (
        "credit, honest, short history",
        {f"{FITTING}.inference._EVIDENCE": -NEVER},
    ),
    "drift": (
        "credit, exact, drift",
        {f"{FITTING}.drift.{name}": NEVER for name in ("_PENALTY", "_PENALTY_IF_EXPECTED")},
    ),
    "the labels' shares change with time": (
        "credit, mixed, recession",
        {f"{FITTING}.prevalence._CHANGE": 0.0},
    ),
    "moving changes labels": ("credit, improving", {f"{FAMILIES}.MobilityFamily.may_improve": False}),
    "weights for missing outcomes": ("credit, exact, selective", {f"{FITTING}.batches._EVIDENCE": NEVER}),
    "finding that only the accepted are told": (
        "credit, exact, accepted",
        {f"{FITTING}.batches._MISSED": NEVER},
    ),
    "undoing a history that had responded": (
        "credit, exact, incumbent",
        {"torchperf.responses.fitted._UNDOINGS": 0},
    ),
    "batches that misfit count less": (
        "credit, one_column",
        {f"{FITTING}.residuals.Residuals.shares": lambda _, rows: [1.0] * len(rows)},
    ),
    "the trust region": ("credit, one_column", {f"{PROPOSAL}._PROXIMITY": 0.0}),
    "blurred labels": ("credit, one_column", {f"{PROPOSAL}._BLIND_PER_ERROR": 0.0}),
    "restarts": ("credit, label1, 10,465 weights", {f"{PROPOSAL}._RESTARTS": {}}),
    "shorter steps and larger batches with time": (
        "credit, whole",
        {f"{PROPOSAL}._ANNEALING": NEVER, f"{PROPOSAL}._LONG_HOLD": NEVER},
    ),
    "the check on real rows": ("credit, improving", {f"{PROPOSAL}.Proposal._is_harmless": lambda *_: True}),
    "optimism": ("credit, whole", {"torchperf.learners.response.learner.ResponseLearner._optimism": 0.0}),
}


def without(mechanism, seed):
    name, replacements = MECHANISMS[mechanism]
    with ExitStack() as stack:
        for target, value in replacements.items():
            stack.enter_context(mock.patch(target, value))
        _designs.cache_clear()  # which holds the prior's odds
        stack.callback(_designs.cache_clear)
        return ours(name, seed)


def main():
    options = options_of(__doc__).parse_args()
    mechanisms = [each for each in MECHANISMS if any(text in each for text in options.only)]
    seeds, names = seeds_of(options), {MECHANISMS[each][0] for each in mechanisms}
    whole = run_keyed(ours, [(name, seed) for name in names for seed in seeds], options)
    ablated, rows = run_keyed(without, [(each, seed) for each in mechanisms for seed in seeds], options), []
    for mechanism in mechanisms:
        name = MECHANISMS[mechanism][0]
        added = mean_and_final([ablated[mechanism, s] for s in seeds]) - mean_and_final(
            [whole[name, s] for s in seeds]
        )
        rows.append([mechanism, name, *(mean_and_error(risks, 4) for risks in added)])
    print_table(["mechanism", "trial", "mean risk added without it", "final risk added"], rows)


if __name__ == "__main__":
    main()
