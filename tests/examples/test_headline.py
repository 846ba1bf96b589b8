"""The headline benchmark, on a conversion that has changed no weight, so that one lane must match the baseline."""

import json

import headline
import pytest
import torch
from kit import STORIES
from parents import lay_out, tiny_parent

from hf_klflow import KLFlowModel


def test_one_lane_scores_as_the_baseline_and_nothing_is_measured_twice(tokenizer, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", True)  # the script turns it off
    for name, tokens in {"OPENING": 2, "SCORED": 6, "MOST": 16}.items():
        monkeypatch.setattr(headline, name, tokens)
    start, end = tokenizer.bos_token_id, tokenizer.eos_token_id
    parent = tiny_parent("gpt2", len(tokenizer), bos_token_id=start, eos_token_id=end)
    parent.save_pretrained("parent")
    model = KLFlowModel.from_language_model(parent)
    lay_out(model, trained=True, lane_tokens=4, start_token_id=start, end_token_id=end).save_pretrained("lanes")
    for folder in ("parent", "lanes"):
        tokenizer.save_pretrained(folder)
    (tmp_path / "data").mkdir()
    for split in ("train", "test"):
        (tmp_path / f"data/{split}.json").write_text(json.dumps([{"text": text} for text in STORIES[:3]]))
    command = "--data data --model lanes --baseline parent --parent parent --scorer parent --output out.json"
    command = [*command.split(), "--dtype=float32", "--plot=out.png"]

    headline.main(command)
    rows, table = json.loads((tmp_path / "out.json").read_text())["rows"], capsys.readouterr().out
    nats = [rows[name]["likelihood"]["nats_per_token"] for name in ("1 lane", headline.BASELINE)]
    assert nats[0] == pytest.approx(nats[1], rel=1e-4)
    assert rows["4 lanes"]["time"]["tokens_a_call"] > 2 * rows["1 lane"]["time"]["tokens_a_call"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")

    for method in ("__call__", "nats"):
        monkeypatch.setattr(headline.Writer, method, lambda *_: pytest.fail("A model was used again."))
    headline.main(command)
    assert capsys.readouterr().out == table
    with pytest.raises(SystemExit):
        headline.main([*command, "--samples=2"])
