"""The likelihood of whole documents, on the canvases on which generation would write them.

Each token and the end token is scored once. An answer's fillers are paid for but not counted as tokens: left
unscored they would give its length away, and the result would be no bound.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import Share, map_here
from hf_klflow.evaluation.figures import Figures, check_texts, perplexity, progress, ratio
from hf_klflow.evaluation.generating import Prompt, prompt_tokens
from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.model.losses.likelihood import blocks
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.canvas import IGNORE, collate
from hf_klflow.text.codec import TextCodec, end_token
from hf_klflow.text.layout import Layout


def score_likelihood(
    texts: Sequence[str],
    pipe: KLFlowPipeline,
    *,
    prompts: Sequence[Prompt] | None = None,
    num_draws: int = 16,
    sampler: str | None = None,
    tokens_per_step: int | None = None,
    seed: int = 0,
    batch_size: int = 8,
    share: Share = map_here,
) -> Figures:
    """Nats per token, perplexity and bits per byte. With `prompts`, `texts` are their answers.

    `sampler` is by default the model's, or "lanes" with `tokens_per_step`. The others all have the flow's bound.
    """
    check_texts("predictions", texts)
    check_integer("batch_size", batch_size, 1)
    check_integer("seed", seed, -(2**64))
    model = pipe.model
    codec = TextCodec(pipe.tokenizer)
    layout = Layout.of(pipe.model.config)
    given: list[tuple[list[int], bool]]
    if prompts is None:
        if layout.answer_tokens:
            raise ValueError("This model answers prompts, and the data is plain text. Give prompts with the answers.")
        given = [([], False)] * len(texts)
        targets = codec.encode_all(texts)
    elif isinstance(prompts, str) or len(prompts) != len(texts):
        raise ValueError(f"prompts must be a list with one prompt for each of the {len(texts)} texts.")
    else:
        given = [prompt_tokens(pipe, prompt) for prompt in prompts]
        targets = codec.encode_inner(texts)
    sampler = sampler or ("lanes" if tokens_per_step is not None else None)
    settings = pipe.resolve_settings(
        sampler=sampler, **({} if tokens_per_step is None else {"tokens_per_step": tokens_per_step})
    )
    if settings.sampler != "lanes" and tokens_per_step is not None:
        raise ValueError(f"The bound of {settings.sampler!r} does not depend on tokens_per_step. It is for lanes.")
    lanes = lane_count(layout, settings) if settings.sampler == "lanes" else None
    if (end := end_token(pipe.tokenizer)) is not None:
        targets = [[*target, end] for target in targets]

    def work(documents: list[int]) -> Iterable[float]:
        rows = (
            (document, {**canvas.features(), "noise_seed": derive_seed(int(seed), document, block)})
            for document in progress(documents, "Scoring")
            for block, canvas in enumerate(blocks(layout, given[document][0], targets[document]))
        )
        totals = dict.fromkeys(documents, 0.0)
        while chunk := list(itertools.islice(rows, batch_size)):
            batch = {name: tensor.to(model.device) for name, tensor in collate([row for _, row in chunk]).items()}
            for (document, _), value in zip(chunk, model.nll_bound(**batch, num_draws=num_draws).tolist(), strict=True):
                totals[document] += value
        return totals.values()

    def in_lanes(documents: list[int]) -> Iterable[float]:
        for start in progress(range(0, len(documents), batch_size), "Scoring"):
            pairs = [(given[document][0], targets[document]) for document in documents[start : start + batch_size]]
            rows = [{"input_ids": prompt + text, "labels": [IGNORE] * len(prompt) + text} for prompt, text in pairs]
            batch = {name: tensor.to(model.device) for name, tensor in collate(rows).items()}
            yield from model.nll(**batch, tokens_per_step=lanes, tokenizer=pipe.tokenizer).tolist()

    nats = share(in_lanes if lanes else work, list(range(len(texts))))
    tokens = [len(target) for target in targets]
    sizes = [len(text.encode()) for text in texts]
    return {
        **ratio("nats_per_token", nats, tokens),
        **perplexity(nats, tokens),
        **ratio("bits_per_byte", [value / math.log(2) for value in nats], sizes),
        **({"lanes": lanes, "exact": lanes == 1} if lanes else {}),
        "documents": len(texts),
        "tokens": sum(tokens),
        "bytes": sum(sizes),
        "prompts_cut": sum(cut for _, cut in given),
    }
