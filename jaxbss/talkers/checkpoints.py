"""Which Whisper a name or a folder means today, and loading it."""

import copy
import hashlib
import os
import threading
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

OLDEST_TRANSFORMERS = 5
MULTILINGUAL = 51_865  # tokens: the models for English alone have one fewer
INSTALL = 'run pip install ".[transcribe]" in the jaxbss folder'

_LOADING = threading.Lock()  # transformers patches torch while it loads


def files_of(model: str) -> list[Path]:
    """Of a model that is a folder."""
    paths = Path(model).glob("[!.]*") if os.path.isdir(model) else ()
    return sorted(path for path in paths if path.is_file() and os.access(path, os.R_OK))


def revision(model: str) -> str:
    """A digest of a folder's files, or the commit of a cached model of the hub; else empty."""
    if os.path.isdir(model):
        return _digest(_stamps(model))
    return os.path.basename(_cached(model) or "")


def load(model: str) -> Any:
    """Its pipeline. The hub is asked only for a model that the cache does not hold whole."""
    _require_libraries()
    with _LOADING:
        try:
            return _from_disk_or_hub(model)
        except Exception as error:  # the hub, the network and each file format have their own
            cause = " ".join(str(error).split("\n")[0].split())[:200]
            raise ValueError(
                f"the model {model!r} cannot be loaded ({cause}). Give the name of a Whisper on "
                "the Hugging Face hub, such as openai/whisper-base, which needs the network the "
                "first time; or a folder that holds one"
            ) from None


def _require_libraries() -> None:
    try:
        import torch
        import transformers
        from transformers.dependency_versions_table import deps
    except ImportError as error:
        raise ImportError(f"Whisper needs the transcribe extra ({error}): {INSTALL}") from None
    found = f"transformers {transformers.__version__}"
    if int(transformers.__version__.split(".")[0]) < OLDEST_TRANSFORMERS:
        needed = f"transformers>={OLDEST_TRANSFORMERS}"
        raise ImportError(f"Whisper needs {needed}, but {found} is installed: {INSTALL}")
    if not transformers.is_torch_available():
        raise ImportError(
            f"{found} needs {deps['torch']}, but torch {torch.__version__} is installed: "
            f'run pip install "{deps["torch"]}"'
        )


def _from_disk_or_hub(model: str) -> Any:
    if folder := _cached(model):
        try:
            return _pipeline(folder, _stamps(folder))
        except (OSError, ValueError, TypeError):
            pass  # its download was stopped, and goes on below
    return _pipeline(model, _stamps(model))


@lru_cache(maxsize=1)
def _pipeline(source: str, stamps: tuple) -> Any:
    import torch
    import transformers

    if (kind := transformers.AutoConfig.from_pretrained(source).model_type) != "whisper":
        raise ValueError(f"it is a model of the type {kind}")
    task: Any = "automatic-speech-recognition"
    options = {"attn_implementation": "eager"}  # the only kind that shows its weights
    loaded = transformers.pipeline(
        task, source, dtype=torch.float32, trust_remote_code=False, model_kwargs=options
    )
    network = loaded.model
    if "<|notimestamps|>" not in (vocabulary := loaded.tokenizer.get_vocab()) or (
        len(vocabulary) < network.config.eos_token_id
    ):
        raise ValueError("its tokenizer.json is missing")
    languages = getattr(network.generation_config, "lang_to_id", None)
    if network.config.vocab_size >= MULTILINGUAL and not languages:
        raise ValueError(
            "it knows many languages, but its generation_config.json is missing or has no "
            "lang_to_id: copy that file from the Whisper that it was made from"
        )
    # The encoder's weights are of no use to us, and would take gigabytes in a large model.
    fused = copy.copy(network.config)
    fused._attn_implementation = "sdpa"
    for layer in network.model.encoder.layers:
        layer.self_attn.config = fused
    return loaded


def _cached(model: str) -> str | None:
    """The folder of the revision that the cache holds as the hub's latest."""
    try:
        from huggingface_hub import try_to_load_from_cache

        path = None if os.path.isdir(model) else try_to_load_from_cache(model, "config.json")
    except (ImportError, ValueError):  # loading will name the cause
        return None
    return os.path.dirname(path) if isinstance(path, str) else None


def _stamps(folder: str) -> tuple:
    """They change with any of its files, even with a copy that keeps the time of the original."""
    found = ((path, path.stat()) for path in files_of(folder))
    return tuple(
        (path, one.st_ino, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for path, one in found
    )


@cache
def _digest(stamps: tuple) -> str:
    digest = hashlib.sha256()
    for path, *_ in stamps:
        with path.open("rb") as file:
            digest.update(os.fsencode(path.name) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
