"""Flat copies of the modules that inference needs, so that a saved model runs without the package.

transformers follows only `from .module import name` in Hub code. So `hf_klflow/flow/noise.py` is saved as
`flow_noise.py`, and the lines that import it are rewritten.
"""

import os
import re
from pathlib import Path

AUTO_MAP = {
    "AutoConfig": "configuration_klflow.KLFlowConfig",
    "AutoModel": "modeling_klflow.KLFlowModel",
    "AutoModelForCausalLM": "modeling_klflow.KLFlowModel",
}
PIPELINE = "pipeline_klflow.KLFlowPipeline"
_IMPORT = re.compile(r"^( *)from hf_klflow\.([\w.]+) import", re.MULTILINE)
# Saving from Hub code, transformers copies what the model's module names, and the pipeline must travel too.
_NAMES_THE_PIPELINE = "\nif False:\n    from .pipeline_klflow import KLFlowPipeline\n"


def _flat_name(module: str) -> str:
    last = module.rpartition(".")[2]
    return last if last.endswith("_klflow") else "pipeline_klflow" if module == "pipeline" else module.replace(".", "_")


def flat_sources() -> dict[str, str]:
    """The text of each file, by its name."""
    sources: dict[str, str] = {}
    pending = ["pipeline"]
    while pending:
        module = pending.pop()
        if (name := f"{_flat_name(module)}.py") not in sources:
            path = Path(__file__).parents[2].joinpath(*module.split("."))
            text = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text(encoding="utf-8")
            pending += [match[2] for match in _IMPORT.finditer(text)]
            sources[name] = _IMPORT.sub(lambda match: f"{match[1]}from .{_flat_name(match[2])} import", text)
    sources["modeling_klflow.py"] += _NAMES_THE_PIPELINE
    return sources


def export_code(folder: str | os.PathLike[str]) -> None:
    if __name__.startswith("hf_klflow."):  # a flat copy is saved by transformers itself
        for name, text in flat_sources().items():
            Path(folder, name).write_bytes(text.encode())
