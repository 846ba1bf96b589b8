"""Puts a trained model, adapter or drafter into the package: python tools/bundle_model.py FOLDER NAME

The weights are stored in float16, which halves the file, and load as float32. The copies of the code stay behind, and
so does an adapter's tokenizer, which is its parent's. Stored adapters point at the story models' weights, so those are
never replaced. Add a short README.md with the licence and credits, as the others have.
"""

import json
import shutil
import sys
from pathlib import Path

from safetensors.torch import load_file, save_file

LEFT_OUT = ("auto_map", "custom_pipelines", "is_local", "local_files_only")  # the last two say how it was once loaded
MODEL = ("model.safetensors", "config.json", "generation_config.json", "tokenizer.json", "tokenizer_config.json")
ADAPTER = (
    "adapter_model.safetensors",
    "adapter_config.json",
    "klflow/config.json",
    "klflow/generation_config.json",
    "klflow/prior.safetensors",
)

source, target = Path(sys.argv[1]), Path(__file__).parents[1] / "hf_klflow/assets" / sys.argv[2]
is_adapter = (source / "adapter_config.json").exists()
is_drafter = not (is_adapter or (source / "generation_config.json").exists())
weights_name, *others = ADAPTER if is_adapter else MODEL[:2] if is_drafter else MODEL
target.mkdir()
weights = load_file(source / weights_name)
halved = {name: weight.half() if weight.is_floating_point() else weight for name, weight in weights.items()}
save_file(halved, target / weights_name, {"format": "pt"})
for name in others:
    (target / name).parent.mkdir(exist_ok=True)
    if Path(name).name not in ("config.json", "tokenizer_config.json"):
        shutil.copyfile(source / name, target / name)
        continue
    config = {key: value for key, value in json.loads((source / name).read_text()).items() if key not in LEFT_OUT}
    if config.get("parent") and not is_adapter:
        config["parent"]["name"] = ""  # a folder of the machine that trained it
    if "dtype" in config:
        config["dtype"] = "float32"
    (target / name).write_text(json.dumps(config, indent=2) + "\n")
