"""Parents as a user has them: in a folder, with a tokenizer and a licence."""

import re

from parents import tiny_parent
from transformers import BertTokenizer


def word_tokenizer(texts):
    """WordPiece, with the words of `texts`. A plural is two pieces."""
    words = {word.removesuffix("s") for text in texts for word in re.findall(r"\w+|\S", text)}
    vocabulary = ["[UNK]", "[PAD]", "[MASK]", "[CLS]", "[SEP]", "##s", *sorted(words | {"a"})]
    return BertTokenizer(vocab={word: index for index, word in enumerate(vocabulary)}, do_lower_case=False)


def save_parent(folder, family, tokenizer):
    tiny_parent(family).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (folder / "README.md").write_text("---\nlicense: mit\n---\n")
    return str(folder)
