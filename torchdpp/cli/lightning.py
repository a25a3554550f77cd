"""``fit``, ``validate``, ``test`` and ``predict``, through the Lightning CLI."""

import inspect
import json
import logging
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from docstring_parser import parse as parse_doc
from jsonargparse import Namespace
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden

from torchdpp.cli.options import MODEL_HELP
from torchdpp.cli.printing import say, table
from torchdpp.curation.settings import Curation
from torchdpp.potentials.contract import Model
from torchdpp.potentials.names import is_network_name
from torchdpp.potentials.trained_frames import (
    TrainedFrames,
    doubts_about,
    frames_in_words,
    limit_of,
)
from torchdpp.storage.checkpoints import is_shipped, open_checkpoint
from torchdpp.storage.configs import find_config, shipped_configs
from torchdpp.structures.labels import label_of
from torchdpp.training.datamodule import CurationDataModule
from torchdpp.training.older_names import OlderArguments, todays_name
from torchdpp.training.trainers import (
    IRRELEVANT,
    EvaluatedFrames,
    LastCheckpoint,
    PredictionWriter,
    StepProgress,
    suited_to_cluster,
)
from torchdpp.warning_classes import DataWarning

# These arguments take arrays and objects as well as text. The parser would try to build each of
# those types, so it is told to pass on whatever the config holds. So it is with all of Curation's.
OPEN_ARGUMENTS = (
    *("pool", "val_pool", "test_pool", "predict_pool"),
    *("given", "method", "dtype", "record"),
)
DESCRIPTIONS = {
    "fit": "Train a potential on labelled frames, as in: torchdpp fit --config linear_ace_forces "
    "--data.pool labelled.extxyz. With a name such as sevennet, --model fine-tunes that model.",
    "validate": "Errors of a checkpoint on the validation frames, as in: torchdpp validate "
    "--ckpt_path run/last.ckpt --data.val_pool held-out.extxyz",
    "test": "Errors of a checkpoint on the test frames, as in: torchdpp test "
    "--ckpt_path run/last.ckpt --data.test_pool test.extxyz",
    "predict": "Write a checkpoint's predictions, as in: torchdpp predict "
    "--ckpt_path run/last.ckpt --data.predict_pool pool.extxyz -o predictions.extxyz",
}
CONFIG_HELP = "A YAML file of these options, or one of those that torchdpp configs lists."
ROLES = {"val": "validation", "test": "test"}
LABELS = {"energy": "energy", "force": "forces", "stress": "stress"}  # by an error's first word
BESIDE_CURATION = ("method", "given")  # Each of these is one option, whichever way it is written.
# As with select's options, these take several words.
LIST_OPTIONS = (
    *("--data.pool", "--data.val_pool", "--data.test_pool", "--data.predict_pool"),
    *("--data.given", "--data.type_map", "--data.cell", "--data.curation.keep"),
)


class QuietParser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(" ".join(message.split())[:600])

    def _apply_actions(
        self, cfg: Namespace | dict[str, Any], parent_key: str = "", *more: Any, **options: Any
    ) -> Namespace:
        """Keys are renamed as each config is read, so that the last one given still wins."""
        if isinstance(cfg, dict):
            cfg = _with_todays_keys(cfg, parent_key)
        return super()._apply_actions(cfg, parent_key, *more, **options)


class Commands(LightningCLI):
    def init_parser(self, **settings: Any) -> LightningArgumentParser:
        parser = QuietParser(dump_header=None, **settings)
        parser.add_argument("-c", "--config", action="config", help=CONFIG_HELP)
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o",
            "--output",
            default="predictions.extxyz",
            help="The extended XYZ file that predict writes.",
        )

    def _parse_ckpt_path(self) -> None:
        """Take the model from the checkpoint if none is configured, but import nothing it names."""
        config = self.config[self.config.subcommand]
        if config.get("ckpt_path") in (None, "last", "best"):
            checkpoint = {}
        else:
            checkpoint = open_checkpoint(config.ckpt_path).get("torchdpp", {})
        if config.get("model") is None:
            if not is_shipped(str(checkpoint.get("class"))):
                raise ValueError("Name a model with --config or --model.")
            model = {"class_path": checkpoint["class"], "init_args": checkpoint["settings"]}
            self.config = self.parser.parse_object(
                {self.config.subcommand: {"model": model}}, self.config
            )
        elif (
            checkpoint
            and checkpoint["class"].rpartition(".")[2] != config.model.class_path.rpartition(".")[2]
        ):
            raise ValueError(
                f"The checkpoint holds a {checkpoint['class']}, not a {config.model.class_path}."
            )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults(
            {f"trainer.{key}": value for key, value in self.trainer_defaults.items()}
        )
        parser.add_lightning_class_args(
            LightningModule, "model", subclass_mode=True, required=False
        )
        skipped = {*OPEN_ARGUMENTS, "curation", *OlderArguments.__annotations__}
        parser.add_class_arguments(CurationDataModule, "data", skip=skipped)
        _add_open_arguments(parser, CurationDataModule, "data", OPEN_ARGUMENTS)
        settings = [field.name for field in fields(Curation)]
        parser.add_class_arguments(Curation, "data.curation", skip=set(settings))
        own = [name for name in settings if name not in BESIDE_CURATION]
        _add_open_arguments(parser, Curation, "data.curation", own)

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Callback]) -> Trainer:
        configured = config.get("callbacks") or []
        configured = configured if isinstance(configured, list) else [configured]
        self._evaluated = EvaluatedFrames()
        added: list[Callback] = [self._evaluated]
        if self.subcommand in ("validate", "test"):
            self.config_init[self.subcommand].verbose = False  # Lightning's table has no counts.
        if self.subcommand != "fit":
            self.save_config_callback = None
        elif config["enable_checkpointing"] is not False and not any(
            isinstance(c, ModelCheckpoint) for c in configured
        ):
            added.append(LastCheckpoint(config["default_root_dir"] or "."))
        if self.subcommand == "predict":
            added.append(PredictionWriter(Path(self.config.predict.output)))
        if config["enable_progress_bar"] is not False and not any(
            isinstance(c, ProgressBar) for c in configured
        ):
            added.append(StepProgress())
        config = suited_to_cluster(config, is_whole_job=True)
        return super()._instantiate_trainer(config, [*callbacks, *added])

    def before_fit(self) -> None:
        """A resumed model is built from its checkpoint, and opens no file that this names."""
        path = self.config.fit.get("ckpt_path")
        if path not in (None, "last", "best") and not getattr(self.model, "is_built", True):
            self.model.on_load_checkpoint(open_checkpoint(path))

    def after_fit(self) -> None:
        trainer = self.trainer
        if (
            is_overridden("validation_step", self.model)
            and len(self.datamodule.frames("val"))
            and self._evaluated.step != trainer.global_step
        ):
            trainer.validate(self.model, datamodule=self.datamodule, verbose=False)
        if trainer.is_global_zero:
            path = getattr(trainer.checkpoint_callback, "best_model_path", None)
            if len(self.datamodule.frames("val")) == 0:
                say("No frame was held out for validation, so there is no error to print.")
            self._say_errors("val", TrainedFrames.of(self.datamodule.frames("train")), path)
            if path:
                say(f"Checkpoint: {path}")

    def after_validate(self) -> None:
        self._say_errors_of_checkpoint("val")

    def after_test(self) -> None:
        self._say_errors_of_checkpoint("test")

    def _say_errors_of_checkpoint(self, stage: str) -> None:
        if self.trainer.is_global_zero:
            path = self.trainer.ckpt_path
            self._say_errors(stage, TrainedFrames.of_model(path), path)

    def _say_errors(self, stage: str, trained: TrainedFrames | None, path: object) -> None:
        """Each with the number of frames that it is from, and with any reason to doubt it."""
        role, held = ROLES[stage], self.datamodule.frames(stage)
        # Ranks that were spawned keep their notes to themselves.
        noted = self._evaluated.numbers
        frames = held[np.isin(held.frame_numbers, noted)] if noted else held
        errors = {
            name: float(value)
            for name, value in self.trainer.callback_metrics.items()
            if self.subcommand != "fit" or name.startswith(f"{stage}/")
        }
        if errors and len(frames):
            say(f"Errors on {frames_in_words(frames, role)}, in eV and Å:")
            labelled = Counter(
                word
                for atoms in frames
                for word, kind in LABELS.items()
                if label_of(atoms, kind, strict=False) is not None
            )
            rows = []
            for name, value in errors.items():
                word = name.rpartition("/")[2].partition("_")[0]
                rows.append((name, f"{value:.6g}", f"{labelled.get(word, len(frames)):,}"))
            table(["error", "value", "frames"], rows)
            for doubt in doubts_about(frames, role, trained):
                warnings.warn(doubt, DataWarning, stacklevel=2)
            if trained is None:
                say("The checkpoint does not say whether it was trained on these frames.")
            elif limit := limit_of(frames, role, trained):
                say(limit)
        if path and isinstance(self.model, Model):
            command = f"torchdpp probe {shlex.quote(str(path))} -o probe"
            say(f"To see whether the potential is physical, run: {command}")

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            say(f"Wrote {self.config.predict.output}")


def _add_open_arguments(
    parser: LightningArgumentParser, owner: type, section: str, names: Sequence[str]
) -> None:
    """Each has the default and the help that its class gives it."""
    parameters = inspect.signature(owner).parameters
    helps = {entry.arg_name: entry.description for entry in parse_doc(owner.__doc__ or "").params}
    for name in names:
        summary = helps.get(name)
        if name == "teacher":
            summary = f"It guides the choice, and its stand-ins are trained on. {MODEL_HELP}"
        default = parameters[name].default
        parser.add_argument(f"--{section}.{name}", type=Any, default=default, help=summary)


def _todays_key(key: str) -> str:
    """For a dotted key such as ``data.size``."""
    if match := re.fullmatch(r"data\.(\w+)(.*)", key):
        key = f"data.{todays_name(match[1]) or match[1]}{match[2]}"
    return re.sub(rf"^data\.curation\.({'|'.join(BESIDE_CURATION)})\b", r"data.\1", key)


def _with_todays_keys(config: dict[str, Any], section: str) -> dict[str, Any]:
    """``config`` is a whole one, or the part under ``section``."""
    if section not in ("", "data"):
        return config
    prefix = f"{section}." if section else ""
    renamed: dict[str, object] = {}
    for key, value in _data_entries(config, prefix):
        name = _todays_key(key)
        if renamed.setdefault(name.removeprefix(prefix), value) != value:
            raise ValueError(f"The config gives {name} twice, under two names.")
    return renamed


def _data_entries(config: dict[str, Any], prefix: str) -> Iterator[tuple[str, object]]:
    """With the sections ``data`` and ``data.curation`` spelled out as dotted keys."""
    for name, value in config.items():
        key = f"{prefix}{name}"
        if key in ("data", "data.curation") and isinstance(value, dict):
            yield from _data_entries(value, f"{key}.")
        elif key != "data.curation" or value is not None:
            yield key, value


def _is_pretrained(name: str) -> bool:
    return is_network_name(name) or name.endswith(".ckpt")


def _for_the_parser(arguments: list[str]) -> list[str]:
    """With today's names, the paths of shipped configs, and several words as one list."""
    options: list[list[str]] = []
    for word in arguments:
        if re.match(r"--|-[a-z]", word) or not options:
            options.append(word.split("=", 1))
        else:
            options[-1].append(word)
    words: list[str] = []
    for option, *values in options:
        if option == "--model" and len(values) == 1 and _is_pretrained(values[0]):
            if not any(other[0] in ("-c", "--config") for other in options):
                words.insert(0, f"--config={shipped_configs() / 'finetune.yaml'}")
            words += ["--model=torchdpp_models.FineTuned", f"--model.pretrained={values[0]}"]
            continue
        if option.startswith("--"):
            option = "--" + _todays_key(option[2:])
        if option in ("-c", "--config") and values:
            values[0] = str(find_config(values[0]))
        if option in LIST_OPTIONS and len(values) > 1:
            values = [json.dumps(values)]
        is_one_word = option.startswith("--") and len(values) == 1
        words += [f"{option}={values[0]}"] if is_one_word else [option, *values]
    return words


def run(command: str, arguments: list[str]) -> None:
    warnings.filterwarnings("ignore", IRRELEVANT)
    if command != "fit":  # The callbacks of training have nothing to do in these commands.
        warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`, callbacks")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric.utilities.seed").setLevel(logging.WARNING)
    Commands(
        LightningModule,
        CurationDataModule,
        subclass_mode_model=True,
        args=[command, *_for_the_parser(arguments)],
        seed_everything_default=0,
        trainer_defaults={
            "default_root_dir": "run",
            # Not "auto", which would take MPS, where there is no float64.
            "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
            "num_sanity_val_steps": 0,
            "enable_model_summary": False,
        },
        save_config_kwargs={"config_filename": "fit-config.yaml", "overwrite": True},
        parser_kwargs={"prog": "torchdpp", command: {"description": DESCRIPTIONS[command]}},
    )
