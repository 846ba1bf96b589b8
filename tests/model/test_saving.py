"""A save replaces what a folder held wholly or not at all, and leaves the user's files alone."""

import builtins
import contextlib
import errno
import io
import os
import random
import resource
import shutil
import stat
from pathlib import Path

import pytest
import safetensors.torch
import torch
from huggingface_hub import ModelCard
from kit import STORIES, make_trainer, tiny_model
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer

from hf_klflow import BUNDLED_FLOW_MODEL, KLFlowModel, KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

TEXTS = [{"text": text} for text in STORIES[:4]]
SPELLINGS = ("~/keep", "home/keep", "link", "home/keep/")
KEEP = Path("home/keep")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    KEEP.mkdir(parents=True)
    Path("link").symlink_to(KEEP)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def same_weights(model, other):
    ours, theirs = model.state_dict(), other.state_dict()
    return ours.keys() == theirs.keys() and all(ours[name].equal(theirs[name]) for name in ours)


@contextlib.contextmanager
def watched_writes(on_write):
    """Calls `on_write` with the kind of each write in the kept folder. A file is emptied first, as a write does."""
    writers = [(builtins, "open", 0), (io, "open", 0), (torch, "save", 1), (safetensors.torch, "serialize_file", 1)]
    writers += [(os, "replace", 1), (os, "link", 1), (os, "mkdir", 0)]

    def watch(function, name, index):
        def watched(*args, **kwargs):
            path = args[index] if len(args) > index else None
            mode = (args[1] if len(args) > 1 else kwargs.get("mode", "r")) if name == "open" else "w"
            if "w" in mode and isinstance(path, str | Path) and KEEP.resolve() in Path(path).resolve().parents:
                if name in ("open", "save", "serialize_file"):
                    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC))
                on_write((name, Path(path).suffix))
            return function(*args, **kwargs)

        return watched

    with pytest.MonkeyPatch.context() as patch:
        for owner, name, index in writers:
            patch.setattr(owner, name, watch(getattr(owner, name), name, index))
        yield


def interruptions(work, seed, at_the_moment=lambda: None):
    """Runs `work` whole into "whole", and then broken off at random writes. Yields the folder's spelling after each."""
    shutil.copytree(KEEP, "before")
    with watched_writes((writes := []).append):
        work(str(KEEP))
    KEEP.rename("whole")
    chance = random.Random(seed)
    for spelling in SPELLINGS:
        shutil.copytree("before", KEEP)
        kind = chance.choice(sorted(set(writes)))  # by kind, or the many copies of the code would take every turn
        passing = iter(range(chance.randrange(writes.count(kind)), -9999, -1))
        error = chance.choice([KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])

        def fail(found, kind=kind, passing=passing, error=error):
            if found == kind and next(passing) == 0:
                at_the_moment()
                raise error

        with contextlib.suppress(KeyboardInterrupt, OSError), watched_writes(fail):
            work(spelling)
        assert next(passing) < 0 and not Path("~").exists()  # it did fail, and in the right folder
        yield spelling
        shutil.rmtree(KEEP)


@pytest.mark.parametrize("way", ["model", "shards", "pipeline", "trainer", "adapter", "merged"])
def test_interrupted_save_leaves_what_was_there(tokenizer, way):
    KLFlowPipeline(tiny_model(num_hidden_layers=1), tokenizer).save_pretrained("base")
    first = get_peft_model(KLFlowModel.from_pretrained("base"), LoraConfig(init_lora_weights=False))
    (first if way in ("adapter", "merged") else tiny_model()).save_pretrained(KEEP)
    (KEEP / "README.md").write_text("My notes")
    model = KLFlowModel.from_pretrained("base")
    trainer = make_trainer(model, "other", TEXTS, tokenizer) if way == "trainer" else None
    save = {
        "shards": lambda folder: model.save_pretrained(folder, max_shard_size="30KB"),
        "pipeline": lambda folder: KLFlowPipeline(model, tokenizer).save_pretrained(folder),
        "trainer": lambda folder: trainer.save_model(folder),
        "adapter": lambda folder: get_peft_model(KLFlowModel.from_pretrained("base"), LoraConfig(r=2)).save_pretrained(
            folder
        ),
    }.get(way, model.save_pretrained)
    old = KLFlowModel.from_pretrained(KEEP)
    for spelling in interruptions(save, way):
        if contents(KEEP) == contents("before"):
            assert same_weights(KLFlowModel.from_pretrained(spelling), old)
        else:  # it did without the write that failed, such as a link
            assert contents(KEEP).keys() == contents("whole").keys()
            assert not same_weights(KLFlowModel.from_pretrained(spelling), old)
    assert way == "adapter" or same_weights(KLFlowModel.from_pretrained("whole"), model)


@pytest.mark.parametrize("adapter", [False, True])
def test_interrupted_or_killed_resume_leaves_a_model_and_a_run_that_goes_on(tokenizer, adapter):
    KLFlowPipeline(tiny_model(num_hidden_layers=1), tokenizer).save_pretrained("base")

    def run(folder, steps=2, resume=True):
        extra = {"peft_config": LoraConfig(r=1)} if adapter else {}
        options = {"save_strategy": "steps", "save_steps": 1, "save_total_limit": 1, "max_steps": steps}
        trainer = make_trainer("base", folder, TEXTS, tokenizer, extra=extra, **options)
        trainer.train(resume)
        trainer.save_model()
        trainer.create_model_card()

    def kill():
        shutil.rmtree("killed", ignore_errors=True)
        shutil.copytree(KEEP, "killed")

    run(str(KEEP), steps=1, resume=False)
    for spelling in interruptions(run, adapter, at_the_moment=kill):
        old, new = (KLFlowModel.from_pretrained(folder) for folder in ("before", "whole"))
        for folder in (spelling, "killed"):
            assert any(same_weights(KLFlowModel.from_pretrained(folder), each) for each in (old, new))
            assert last_whole_checkpoint(folder)
        folder = spelling if spelling in SPELLINGS[::2] else "killed"
        run(folder)
        assert same_weights(KLFlowModel.from_pretrained(folder), new)


@contextlib.contextmanager
def full_disk():
    """The system refuses to let a file pass 50 kB, which only weights and optimizers do."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_full_disk_gives_one_line_and_leaves_the_model(tokenizer, capsys):
    KLFlowPipeline(tiny_model(), tokenizer).save_pretrained(KEEP)
    before = contents(KEEP)
    Path("stories.txt").write_text("\n".join(STORIES))
    flags = "--data=stories.txt --output-dir=~/keep --overwrite-output-dir --max-steps=1 --num-hidden-layers=1"
    with full_disk():
        assert main(["train", *flags.split(), "--save-strategy=no"]) == 1
    assert "holds what it held before" in capsys.readouterr().err.splitlines()[-1]
    assert contents(KEEP) == before


def test_folder_that_cannot_be_written_is_refused_before_any_work(tokenizer, monkeypatch, capsys):
    trainer = make_trainer(tiny_model(), "link", TEXTS, tokenizer)
    KEEP.chmod(0o555)
    if os.access(KEEP, os.W_OK):  # root may write anywhere
        mkdir = os.mkdir

        def refusing(path, *args):
            if Path(path).resolve().parent == KEEP.resolve():
                raise PermissionError(errno.EACCES, "Permission denied")
            mkdir(path, *args)

        monkeypatch.setattr(os, "mkdir", refusing)
    with pytest.raises(PermissionError, match="Nothing can be saved in link"):
        trainer.train()
    assert trainer.state.global_step == 0
    for command in ("train", "distill"):
        assert main([command, "--model=absent", "--data=absent.txt", "--output-dir=~/keep/new/run"]) == 1
        assert "Nothing can be saved" in capsys.readouterr().err


@pytest.mark.parametrize("umask", [0o022, 0o077])
def test_every_saved_file_has_the_mode_that_the_umask_gives(tokenizer, umask):
    usual = os.umask(umask)
    try:
        tiny_model().save_pretrained(KEEP)
        extra = {"peft_config": LoraConfig()}
        make_trainer(str(KEEP), KEEP / "run", TEXTS, tokenizer, extra=extra, max_steps=1, save_strategy="steps").train()
    finally:
        os.umask(usual)
    assert {stat.S_IMODE((KEEP / name).stat().st_mode) for name in contents(KEEP)} == {0o666 & ~umask}


def test_nothing_of_an_earlier_save_is_loaded_with_a_later_one(tokenizer):
    tokenizer.chat_template = "{{ messages }}"
    KLFlowPipeline(tiny_model(), tokenizer).save_pretrained(KEEP, max_shard_size="30KB")
    tiny_model().save_pretrained(KEEP, variant="mine")
    tokenizer.chat_template = None
    KLFlowPipeline(tiny_model(num_hidden_layers=1), tokenizer).save_pretrained(KEEP)
    assert {path.name for path in KEEP.glob("*safetensors*")} == {"model.safetensors", "model.mine.safetensors"}
    assert AutoTokenizer.from_pretrained(KEEP).chat_template is None


def test_users_own_module_is_not_replaced():
    (KEEP / "flow_noise.py").write_text("mine = True")
    with pytest.raises(FileExistsError, match=r"would replace .*flow_noise\.py"):
        tiny_model().save_pretrained(KEEP)
    assert contents(KEEP) == {Path("flow_noise.py"): b"mine = True"}


@pytest.mark.parametrize("adapter", [False, True])
def test_card_replaces_only_a_card_of_ours_that_nobody_has_edited(tokenizer, adapter):
    trainer = make_trainer(tiny_model(), KEEP, TEXTS, tokenizer, extra={"peft_config": LoraConfig()} if adapter else {})
    card = KEEP / "README.md"
    for licence in ("mit", "bsd"):
        trainer.create_model_card(license=licence)
        trainer.save_model()
        assert ModelCard.load(card).data.license == licence
    for mine in (card.read_bytes().replace(b"## Use", b"## How I use it"), "Mes données".encode("latin-1")):
        card.write_bytes(mine)
        trainer.save_model()
        trainer.create_model_card(license="gpl")
        assert card.read_bytes() == mine and ModelCard.load(KEEP / "README.generated.md").data.license == "gpl"


@pytest.mark.parametrize("folder", [Path(path) for path in BUNDLED.values()], ids=lambda folder: folder.name)
def test_bundled_model_has_a_card_with_the_licence_of_its_full_one(folder):
    short, full = map(
        ModelCard.load, (folder / "README.md", Path(__file__).parents[2] / f"model_cards/{folder.name}.md")
    )
    assert (short.data.license, short.data.base_model) == (full.data.license, full.data.base_model)
    assert "ships with hf_klflow" in short.text


def test_copies_of_a_bundled_model_and_what_is_trained_from_it_keep_its_licence():
    KLFlowModel.from_pretrained(BUNDLED_FLOW_MODEL).save_pretrained("copy")
    KLFlowModel.from_pretrained("copy").save_pretrained("second")
    get_peft_model(KLFlowModel.from_pretrained(BUNDLED_FLOW_MODEL), LoraConfig()).save_pretrained("adapter")
    for folder in ("copy", "second", "adapter"):
        card = ModelCard.load(f"{folder}/README.md")
        assert (
            card.data.license == "apache-2.0" and "TinyStories" in card.text and BUNDLED_FLOW_MODEL not in card.content
        )
    make_trainer(BUNDLED_FLOW_MODEL, "tuned", TEXTS).create_model_card()
    assert ModelCard.load("tuned/README.md").data.license == "apache-2.0"


def test_mistyped_checkpoint_or_one_of_another_kind_deletes_nothing(tokenizer):
    options = {"max_steps": 1, "save_strategy": "steps", "overwrite_output_dir": True}
    make_trainer(tiny_model(), KEEP, TEXTS, tokenizer, **options).train()
    shutil.copytree(KEEP, "other")
    before = contents(KEEP)
    lora = {"peft_config": LoraConfig()}
    for model, extra, checkpoint, cause in [
        (tiny_model(), {}, "~/keep/checkpoint-7", "not a whole checkpoint"),
        (tiny_model(), lora, "other/checkpoint-1", "holds a whole model"),
        ("link/checkpoint-1", lora, None, "holds the adapter's base model"),
    ]:
        with pytest.raises((FileNotFoundError, ValueError), match=cause):
            make_trainer(model, "link", TEXTS, tokenizer, extra=extra, **options).train(checkpoint)
    assert contents(KEEP) == before


def test_resuming_a_finished_run_writes_nothing_to_its_checkpoint(tokenizer):
    options = {"max_steps": 1, "save_strategy": "epoch", "per_device_train_batch_size": 2}
    make_trainer(tiny_model(), KEEP, TEXTS, tokenizer, **options).train()
    with watched_writes((writes := []).append):
        make_trainer(tiny_model(), KEEP, TEXTS, tokenizer, **options).train("~/keep/checkpoint-1")
    assert {name for name, _ in writes} == {"mkdir"}
