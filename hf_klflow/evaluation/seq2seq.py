"""BLEU, ROUGE-L and BERTScore from sacrebleu, rouge-score and bert-score, each from 0 to 100.

The paper scores each of several samples by itself and reports their best and their mean. The best is chosen by
looking at the reference, so ordinary corpus BLEU of the first sample stands beside them.
"""

import statistics
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from transformers import AutoConfig, AutoTokenizer

from hf_klflow.common.checks import check_choice, check_integer
from hf_klflow.common.hardware import default_device
from hf_klflow.evaluation.figures import Device, Figures, as_groups, check_texts, mean, pretrained, require

BLEU_TOKENIZERS = ("13a", "intl", "zh", "char", "none")  # sacrebleu's others download models or need dictionaries
_UNSPACED = (
    *("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "HALFWIDTH KATAKANA", "BOPOMOFO", "YI "),
    *("THAI", "LAO", "KHMER", "MYANMAR", "TAI ", "NEW TAI ", "JAVANESE", "BALINESE"),
)
_JOINERS = "\u200c\u200d"


class _Words:
    """rouge-score's own rule on ASCII text. Its tokenizer drops every other letter, so Russian would score 0.

    A vowel sign or an accent belongs to its letter. In a script that puts no spaces between words, each letter counts.
    """

    def tokenize(self, text: str) -> list[str]:
        words: list[str] = []
        in_word = joins = False
        for character in unicodedata.normalize("NFC", text.lower().replace("i\u0307", "i")):  # from Turkish İ
            if character.isalnum():
                spaced = not unicodedata.name(character, "").startswith(_UNSPACED)
                if not (in_word and joins and spaced):
                    words.append("")
                in_word = True
                joins = spaced
            elif character not in _JOINERS and not unicodedata.category(character).startswith("M"):
                in_word = False
            if in_word:
                words[-1] += character
        return words


def bertscore_layer(name: str, layer: int | None = None) -> int:
    """The layer to compare: the one asked for, the one that bert-score has tuned for this model, or the last."""
    tuned = require("bert_score.utils").model2layers
    depth = pretrained(AutoConfig, name, "BERTScore model").num_hidden_layers
    layer = tuned.get(name, tuned.get(name.removeprefix("FacebookAI/"), depth)) if layer is None else layer
    check_integer("bertscore_num_layers", layer, 1, depth)
    return layer


def _bertscore(pairs: list[tuple[str, str]], name: str, layer: int, device: Device) -> list[float]:
    """F1 for each (sample, reference), without idf or rescaling.

    bert-score's front end predates transformers 5: it fails on an empty text and on a tokenizer with no length limit,
    and loses RoBERTa's leading space. So its scoring function gets a tokenizer that is set up here.
    """
    library = require("bert_score.utils")
    device = device or default_device()
    model = library.get_model(name, layer).to(device)
    spaced = {"add_prefix_space": True} if model.config.model_type in ("roberta", "gpt2", "bart", "deberta") else {}
    tokenizer = pretrained(AutoTokenizer, name, "tokenizer", **spaced)
    if tokenizer.model_max_length > (positions := getattr(model.config, "max_position_embeddings", 512)):
        tokenizer.model_max_length = positions - 2  # RoBERTa's positions start at 2
    weights = defaultdict(lambda: 1.0, {tokenizer.sep_token_id: 0.0, tokenizer.cls_token_id: 0.0})
    scores: dict[tuple[str, str], float] = {}
    if full := [pair for pair in dict.fromkeys(pairs) if all(text.strip() for text in pair)]:
        samples, references = map(list, zip(*full, strict=True))
        result = library.bert_cos_score_idf(model, references, samples, tokenizer, weights, device=device)
        scores = dict(zip(full, result[:, 2].tolist(), strict=True))
    return [100 * scores.get(pair, 0.0) for pair in pairs]


def score_seq2seq(
    predictions: Sequence[str | Sequence[str]],
    references: Sequence[str],
    *,
    bleu_tokenizer: str = "13a",
    bertscore_model: str | None = None,
    bertscore_num_layers: int | None = None,
    device: Device = None,
) -> Figures:
    """Scores one sample, or a list of samples, for each reference. BERTScore only if its model is named."""
    groups = as_groups(predictions, references)
    check_texts("references", references)
    check_texts("Each prediction", [text for group in groups for text in group])
    pairs = [(text, reference) for group, reference in zip(groups, references, strict=True) for text in group]
    bleu = require("sacrebleu").BLEU
    check_choice("bleu_tokenizer", bleu_tokenizer, BLEU_TOKENIZERS)
    corpus = bleu(tokenize=bleu_tokenizer)
    sentence = bleu(tokenize=bleu_tokenizer, effective_order=True)
    rouge = require("rouge_score.rouge_scorer").RougeScorer(["rougeL"], tokenizer=_Words())
    scores = {
        "bleu": [sentence.sentence_score(text, [reference]).score for text, reference in pairs],
        "rouge_l": [100 * rouge.score(reference, text)["rougeL"].fmeasure for text, reference in pairs],
    }
    size = len(groups[0])
    result: Figures = {
        "corpus_bleu": corpus.corpus_score([group[0] for group in groups], [list(references)]).score,
        "bleu_signature": str(corpus.get_signature()),
    }
    if bertscore_model is not None:
        result["bertscore_num_layers"] = layer = bertscore_layer(str(bertscore_model), bertscore_num_layers)
        scores["bertscore"] = _bertscore(pairs, str(bertscore_model), layer, device)
    for name, values in scores.items():
        by_reference = [values[start : start + size] for start in range(0, len(values), size)]
        result |= mean(f"{name}_best", [max(group) for group in by_reference])
        result |= mean(f"{name}_mean", [statistics.fmean(group) for group in by_reference])
    empty = sum(not text.strip() for text, _ in pairs)
    return {**result, "references": len(groups), "samples_per_reference": size, "empty": empty}
