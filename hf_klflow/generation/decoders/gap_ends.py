"""Where `confident` ends the fill of a gap that closes up."""

import torch
from torch import Tensor

REST_EXPONENT = 1.5
PLAUSIBLE_FILLER = 0.1  # less probable filler would cut a phrase off, as in "because of the"


def with_line_breaks_as_filler(logits: Tensor, line_breaks: Tensor, filler: int, where: Tensor) -> Tensor:
    """A parent ends a line with a line break. In a gap of one line, that is a vote for the filler."""
    votes = logits[:, line_breaks]
    logits[:, filler] = torch.logaddexp(logits[:, filler], votes.logsumexp(-1).masked_fill(~where, -torch.inf))
    logits[:, line_breaks] = votes.masked_fill(where[:, None], -torch.inf)
    return logits


def with_cost_of_going_on(logits: Tensor, filler: int, where: Tensor) -> Tensor:
    """For a greedy choice between the filler, which completes a fill, and a token, after which more must be right.

    The rest is taken to be as uncertain as that token: its probability is the token's share of the text's, to a power.
    """
    where = where & (logits.softmax(-1)[:, filler] >= PLAUSIBLE_FILLER)
    logits = logits.clone()
    own = logits[:, filler].clone()
    logits[:, filler] = -torch.inf
    log_share = logits.log_softmax(-1).amax(-1).nan_to_num(0.0)
    logits[:, filler] = own - REST_EXPONENT * log_share * where
    return logits
