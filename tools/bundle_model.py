"""Puts a trained model into the package: python tools/bundle_model.py FOLDER NAME

The weights are stored in float16, which halves the file, and load as float32. The copies of the code stay behind.
Stored adapters point at bundled weights, so one that has been released is never replaced.
"""

import json
import shutil
import sys
from pathlib import Path

from safetensors.torch import load_file, save_file

LEFT_OUT = ("auto_map", "custom_pipelines", "is_local", "local_files_only")  # the last two say how it was once loaded

source, target = Path(sys.argv[1]), Path(__file__).parents[1] / "hf_klflow/assets" / sys.argv[2]
target.mkdir()
weights = load_file(source / "model.safetensors")
save_file({name: weight.half() for name, weight in weights.items()}, target / "model.safetensors", {"format": "pt"})
for name, changes in {"config.json": {"dtype": "float32"}, "tokenizer_config.json": {}}.items():
    config = {key: value for key, value in json.loads((source / name).read_text()).items() if key not in LEFT_OUT}
    if config.get("parent"):
        config["parent"]["name"] = ""  # a folder of the machine that trained it
    (target / name).write_text(json.dumps(config | changes, indent=2) + "\n")
for name in ("generation_config.json", "tokenizer.json"):
    shutil.copyfile(source / name, target / name)
