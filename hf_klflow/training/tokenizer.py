"""A byte-level BPE tokenizer for a model that is trained from nothing. It can encode any text, byte for byte."""

from collections.abc import Iterator

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from hf_klflow.common.checks import check_integer
from hf_klflow.training.batches.examples import Data, sample_rows
from hf_klflow.training.tokenizing.encoding import cut_text, row_texts

END_TOKEN = "<|endoftext|>"
SAMPLED_ROWS = 100_000
SAMPLED_CHARACTERS = 10**8  # the trainer keeps its word counts in memory


def _texts(dataset: Data) -> Iterator[str]:
    characters = 0
    for row in sample_rows(dataset, SAMPLED_ROWS):
        texts = list(row_texts(row))
        yield from (piece for text in texts for piece in cut_text(text))
        characters += sum(map(len, texts))
        if characters > SAMPLED_CHARACTERS:
            return


def train_tokenizer(dataset: Data, vocab_size: int) -> PreTrainedTokenizerFast:
    """Learns up to `vocab_size` tokens; a small corpus gives fewer."""
    check_integer("vocab_size (256 bytes, the end token and the merges)", vocab_size, 257)
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size, special_tokens=[END_TOKEN], initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator(_texts(dataset), trainer)
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, bos_token=END_TOKEN, eos_token=END_TOKEN, pad_token=END_TOKEN
    )
