"""How probable a language model finds "yes" against "no". It writes nothing, so it need not follow a format."""

import torch

from hf_klflow.evaluation.figures import Device, Scorer, causal_lm, without_dropout
from hf_klflow.text.codec import TextCodec

LEAST_PROBABILITY = 0.01  # of "yes" and "no" together, below which the model is not answering the question


class YesNoModel:
    """A causal model, which is asked through its chat template if it has one, or an encoder-decoder."""

    def __init__(self, source: Scorer, device: Device = None) -> None:
        self.model, tokenizer = causal_lm(source, device, or_seq2seq=True)
        self.codec = TextCodec(tokenizer)
        yes = self._first_tokens("yes")
        no = self._first_tokens("no")
        self.yes = sorted(yes - no)
        self.no = sorted(no - yes)
        if not (self.yes and self.no):
            raise ValueError(f'The tokenizer of the judge {self.model.name_or_path} cannot tell "yes" from "no".')

    def _first_tokens(self, word: str) -> set[int]:
        spellings = [space + spelling for space in ("", " ") for spelling in (word, word.capitalize())]
        return {tokens[0] for tokens in self.codec.encode_all(spellings) if tokens}

    def _encode(self, question: str) -> list[int]:
        before, after = self.codec.frame()
        if self.model.config.is_encoder_decoder:
            return before + self.codec.encode(question) + after
        if self.codec.tokenizer.chat_template:
            return self.codec.encode_chat([{"role": "user", "content": question}])
        return before + self.codec.encode(f"{question}\nAnswer:")

    @torch.no_grad()
    def _first_token_probabilities(self, question: str) -> torch.Tensor:
        model = self.model
        tokens = self._encode(question)
        limit = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        if limit and len(tokens) > limit:
            raise ValueError(
                f"The question has {len(tokens)} tokens, and the judge holds {limit}. Use shorter texts, or another "
                "judge."
            )
        ids = torch.tensor([tokens], device=model.device)
        inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
        if model.config.is_encoder_decoder:  # from labels it makes the decoder's first input, as it does in training
            inputs["labels"] = torch.tensor([self.yes[:1]], device=model.device)
        with without_dropout(model):
            return model(**inputs, use_cache=False).logits[0, -1].float().softmax(-1)

    def __call__(self, question: str) -> float | str:
        """P(yes) / (P(yes) + P(no)) for the answer's first token. If neither is likely, the token that is."""
        probabilities = self._first_token_probabilities(question)
        yes = probabilities[self.yes].sum().item()
        no = probabilities[self.no].sum().item()
        if yes + no >= LEAST_PROBABILITY:
            return yes / (yes + no)
        return self.codec.decode([int(probabilities.argmax())], special=True)
