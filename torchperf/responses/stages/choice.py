"""A move that takes no gradient: choosing among a few edits, by random utility (McFadden 1974)."""

import torch
from torch import Tensor

from torchperf.evaluation import Score
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import KINDS, random_effects
from torchperf.responses.stages.move import BestResponse

_EDITS = 16  # that each person considers, beside staying
_SOFTNESS = 0.1  # in utility, the width over which the gradient of a choice is spread


class Choice(BestResponse):
    """Model discrete choice: people take the best score less cost among 16 random legal edits.

    An edit changes about half of the movable columns, each by a normal step whose variance is its mobility.
    The score needs no gradient in x. The arguments are those of `BestResponse`.
    """

    follows_gradient = False

    def destination(
        self, score: Score, x: Tensor, mobility: Tensor, traits: Traits, steps: int | None
    ) -> Tensor:
        """Pick the best edit. Its gradient is that of a softmax over all of them."""
        legal = self.legal or self.stated(x).with_categories(x, self.movable(x).cpu())
        reach, options = mobility.detach().clamp_min(1e-12), [x]
        for edit in range(1, _EDITS + 1):
            normal = random_effects((traits.kind + edit * KINDS // (_EDITS + 1)) % KINDS, x)[1]
            columns = torch.arange(x.shape[2], device=x.device) % normal.shape[1]
            is_edited = (normal.flip(1).index_select(1, columns) > 0) & (mobility > 0)
            options.append(legal(x, x + is_edited * reach.sqrt() * normal.index_select(1, columns)))
        utilities = torch.stack(
            [-score(each) - ((each - x).square() / reach).sum(-1) / 2 for each in options]
        )
        rows = torch.stack(options)
        is_new = (rows != x).any(-1)
        is_new[0] = True  # so that staying counts once
        chances = (utilities.where(is_new, -torch.inf) / _SOFTNESS).softmax(0)[..., None]
        best = rows.take_along_dim(utilities.argmax(0, keepdim=True)[..., None], 0)[0]
        return best + ((chances - chances.detach()) * rows).sum(0)
