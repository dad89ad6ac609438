"""Which Whisper a name or a folder means today, loading it, and decoding one window with it.

The library's own decoding cannot stop at a repetition, keeps every map of attention to time the
words, and warns of settings that are its own.
"""

import copy
import hashlib
import inspect
import os
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

OLDEST_TRANSFORMERS = 5
MULTILINGUAL = 51_865  # tokens: the models for English alone have one fewer
INSTALL = 'run pip install ".[transcribe]" in the jaxbss folder'
RATE = 16_000
FRAME = 320  # samples for each state of the encoder

Clip = Float[np.ndarray, " samples"]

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


class Guess(NamedTuple):
    languages: Float[np.ndarray, " languages"]  # their log probabilities
    no_speech: float  # its probability


class Step(NamedTuple):
    token: int
    log_probability: float
    attention: Float[np.ndarray, " frames"]  # where it was heard, if the model can tell


class Network:
    def __init__(self, pipeline: Any) -> None:
        self._pipeline, self._model = pipeline, pipeline.model
        self._settings, sizes = self._model.generation_config, self._model.config
        self._id = pipeline.tokenizer.convert_tokens_to_ids
        self.languages: list[str] = list(getattr(self._settings, "lang_to_id", None) or ())
        self.most_tokens: int = sizes.max_target_positions - 4  # after the prompt
        heads = getattr(self._settings, "alignment_heads", None) or ()
        # A distilled model may have its teacher's list, which says nothing of its own heads.
        are_own = all(
            layer < sizes.decoder_layers and head < sizes.decoder_attention_heads
            for layer, head in heads
        )
        self.heads = heads if are_own else ()
        has_new_name = "cache" in inspect.signature(self._model.forward).parameters
        self._cache = "cache" if has_new_name else "past_key_values"

    def guess(self, x: Clip, is_brief: bool = False) -> Guess:
        """A brief guess leaves out most of the padding, and so costs in proportion to the clip."""
        states = self._encoded(x, len(x) // FRAME + RATE // FRAME if is_brief else None)
        logits = self._decoded(states, [self._id("<|startoftranscript|>")]).logits[0, -1]
        numbers = [self._settings.lang_to_id[language] for language in self.languages]
        no_speech = logits.softmax(0)[self._id("<|notimestamps|>") - 1]  # its name varies
        return Guess(logits[numbers].log_softmax(0).cpu().numpy(), float(no_speech))

    def steps(self, x: Clip, language: str) -> Iterator[Step]:
        """They go on until the text ends, so the caller must stop at `most_tokens`."""
        task = [language, "<|transcribe|>"] if self.languages else []
        tokens = self._id(["<|startoftranscript|>", *task, "<|notimestamps|>"])
        states, cache, end = self._encoded(x), None, self._id("<|endoftext|>")
        while True:
            found = self._decoded(states, tokens, cache)
            logits = found.logits[0, -1].cpu().numpy().copy()
            logits[self._settings.suppress_tokens or []] = -np.inf
            if cache is None:
                logits[self._settings.begin_suppress_tokens or []] = -np.inf
            if (token := int(logits[: end + 1].argmax())) == end:
                return
            maps = [found.cross_attentions[layer][0, head, -1] for layer, head in self.heads]
            attention = np.sum([one.cpu().numpy() for one in maps] or [np.ones(states.shape[1])], 0)
            yield Step(token, logits[token] - logsumexp(logits), attention)
            tokens, cache = [token], found[self._cache]

    def text(self, tokens: list[int]) -> str:
        return self._pipeline.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def _encoded(self, x: Clip, n_frames: int | None = None) -> Any:
        """The encoder's own `forward` takes nothing less than 30 s."""
        import torch

        encoder, gelu = self._model.model.encoder, torch.nn.functional.gelu
        features = self._pipeline.feature_extractor(x, sampling_rate=RATE, return_tensors="pt")
        with torch.inference_mode():
            bands = features.input_features[..., : n_frames and 2 * n_frames].to(self._model.device)
            states = gelu(encoder.conv2(gelu(encoder.conv1(bands)))).mT
            states = states + encoder.embed_positions.weight[:n_frames]
            for layer in encoder.layers:
                states = layer(states, None)
                states = states[0] if isinstance(states, tuple) else states  # as in early 5.x
            return encoder.layer_norm(states)

    def _decoded(self, states: Any, tokens: list[int], cache: Any = None) -> Any:
        import torch

        with torch.inference_mode():
            return self._model(
                encoder_outputs=(states,),
                decoder_input_ids=torch.tensor([tokens], device=states.device),
                use_cache=True,
                output_attentions=True,
                **{self._cache: cache},
            )
