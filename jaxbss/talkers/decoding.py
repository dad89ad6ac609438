"""Whisper's encoder and its greedy decoder, on one window of sound.

The library's own loop cannot stop at a repetition, keeps every map of attention to time the words,
and warns of settings that are its own.
"""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

RATE = 16_000
FRAME = 320  # samples for each state of the encoder

Clip = Float[np.ndarray, " samples"]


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
