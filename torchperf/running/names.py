"""What figures call the methods."""

from torchperf.storage.text import snake_case

_IN_PAPERS = {
    "response_learner": "torchperf",
    "shift_learner": "ShiftLearner",
    "optimistic": "Optimistic",
    "elimination": "Algorithm 1 (Elimination)",
    "location_ucb": "Algorithm 2 (LocationUCB)",
    "rgd": "Repeated gradient descent (RGD)",
    "rrm": "Repeated risk minimisation (RRM)",
    "regularized_rrm": "Regularised RRM",
    "cumulative_rrm": "Retraining on all rows",
    "never_retrain": "Never retraining",
    "lazy_deploy": "Lazy deploy",
    "dfo": "Derivative-free optimisation (DFO)",
    "perf_gd": "PerfGD",
    "learned_perf_gd": "Reparameterised PerfGD, learned",
    "oracle_gradient": "Reparameterised PerfGD",
    "decoupled_perf_gd": "DPerfGD",
    "plug_in": "Plug-in",
    "two_stage": "Two-stage",
    "zooming": "Zooming",
}


def method_name(label: str) -> str:
    """Give a built-in learner the name that its paper does. Any other label stays as it is."""
    return _IN_PAPERS.get(snake_case(label), label)
