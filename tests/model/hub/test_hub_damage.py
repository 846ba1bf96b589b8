import json

import pytest
import safetensors.torch
import torch
from huggingface_hub import create_repo, upload_folder
from peft import LoraConfig, get_peft_model
from transformers import AutoModel

from hf_klflow.cli import main


@pytest.fixture
def adapter(saved, tmp_path):
    get_peft_model(AutoModel.from_pretrained(saved), LoraConfig()).save_pretrained(tmp_path / "adapter")
    return tmp_path / "adapter"


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def to_pickle(weights, name):
    torch.save(safetensors.torch.load_file(weights), weights.with_name(name))
    weights.unlink()


@pytest.mark.parametrize("name", ["pytorch_model.bin", "adapter_model.bin"])
def test_pickled_model_is_refused_even_when_asked_for(saved, name):
    to_pickle(saved / "model.safetensors", name)
    if name == "adapter_model.bin":  # the one pickle that transformers lets a config name
        edit(saved / "config.json", transformers_weights=name)
    with pytest.raises(OSError, match="safetensors"):
        AutoModel.from_pretrained(saved, use_safetensors=False)


def test_pickled_adapter_is_refused_from_a_folder_and_from_the_hub(hub, saved, adapter):
    to_pickle(adapter / "adapter_model.safetensors", "adapter_model.bin")
    name = create_repo("adapter").repo_id
    upload_folder(repo_id=name, folder_path=adapter, allow_patterns="adapter_*")
    for source, message in [(str(adapter), r"adapter_model\.safetensors"), (name, r"adapter_model\.bin.*safetensors")]:
        for load in (AutoModel.from_pretrained, AutoModel.from_pretrained(saved).load_adapter):
            with pytest.raises(OSError, match=message):
                load(source)


@pytest.mark.parametrize("kept", [0, 100, -1])
@pytest.mark.parametrize("damaged", ["saved/model.safetensors", "adapter/adapter_model.safetensors"])
def test_truncated_weights_are_an_error_that_names_their_folder(adapter, tmp_path, damaged, kept):
    path = tmp_path / damaged
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(OSError, match=f"{path.parent.name} are damaged"):
        AutoModel.from_pretrained(adapter)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("config.json", '{"model_type": "klfl', "config.json"),
        ("config.json", {"format_version": 99}, "Upgrade hf_klflow"),
        ("config.json", {"hidden_size": "wide"}, "hidden_size"),
        ("config.json", {"hidden_size": 64}, "other shapes"),
        ("config.json", {"num_hidden_layers": 3}, "lacks"),
        ("generation_config.json", '{"sampler": ', "generation_config.json"),
        ("generation_config.json", "[]", "generation_config.json"),
        ("generation_config.json", {"sampler": "best"}, "generation_config.json.*best"),
    ],
)
def test_damaged_or_newer_settings_are_an_error_in_python_and_on_the_command_line(saved, capsys, name, damage, message):
    edit(saved / name, **damage) if isinstance(damage, dict) else (saved / name).write_text(damage)
    with pytest.raises((OSError, ValueError), match=message):
        AutoModel.from_pretrained(saved)
    assert main(["generate", f"--model={saved}"]) == 1
    assert capsys.readouterr().out == ""
