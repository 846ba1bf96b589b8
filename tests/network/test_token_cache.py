import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from parents import tiny_parent

from hf_klflow.network.caches.token_cache import TokenCache, left_padded

PARENT = tiny_parent("gemma2", max_position_embeddings=256)  # it has sliding windows


@settings(max_examples=10)
@given(st.randoms(use_true_random=False))
@torch.no_grad()
def test_after_any_feeding_and_taking_back_the_logits_are_those_of_each_text_alone(random):
    def some(count):
        return [random.randrange(300) for _ in range(count)]

    texts = [some(random.randint(1, 6)) for _ in range(3)]
    cache = TokenCache(lambda feed: PARENT(**feed._asdict(), use_cache=True).logits)
    cache.start(*left_padded(texts, PARENT.device))
    for count in (3, 70, 1, 5, 2):  # the stores must grow once
        fed = [some(count) for _ in texts]
        logits = cache.feed(torch.tensor(fed))
        back = [random.randint(0, count) for _ in texts]
        cache.take_back(back)
        for row, text in enumerate(texts):
            expected = PARENT(torch.tensor([text + fed[row]])).logits[0, -count:]
            torch.testing.assert_close(logits[row], expected, atol=1e-4, rtol=1e-4)
            text += fed[row][: count - back[row]]
        if count == 1:
            cache.keep([0, 2])
            del texts[1]
