"""Make the bundled demo recording: two synthetic voices in a simulated room.

    pip install ".[experiments]" piper-tts huggingface_hub
    python experiments/make_demo.py

The voices and their terms are in jaxbss/io/demo_audio/CREDITS.md.
"""

import numpy as np
import pyroomacoustics as pra
import soundfile
import soxr
from huggingface_hub import hf_hub_download
from jaxtyping import Float
from piper import PiperVoice, SynthesisConfig

from jaxbss.io.audio import DEMO_AUDIO

SAMPLE_RATE = 16_000
N_SAMPLES = 8 * SAMPLE_RATE
SENTENCES = {
    "ljspeech": "The ferry leaves the harbour at a quarter past nine, so pack the blue kettle, "
    "six ripe plums and a warm jacket for the crossing.",
    "john": "My neighbour grows yellow squash behind his workshop, and every Thursday he swaps "
    "a basket of them for fresh bread and honey.",
}

ROOM_METRES = (6.0, 5.0, 2.8)
REVERBERATION_SECONDS = 0.2
MICROPHONES = ((2.95, 2.0, 1.4), (3.05, 2.0, 1.4))
TALKERS = ((2.1, 2.9, 1.5), (3.8, 3.0, 1.6))
PEAK = 0.7


def speak(voice_name: str, sentence: str) -> Float[np.ndarray, " samples"]:
    """One sentence at unit power, paced so that it fills the recording."""
    model = f"en/en_US/{voice_name}/medium/en_US-{voice_name}-medium.onnx"
    voice = PiperVoice.load(
        hf_hub_download("rhasspy/piper-voices", model),
        hf_hub_download("rhasspy/piper-voices", f"{model}.json"),
    )

    def at_pace(length_scale: float) -> Float[np.ndarray, " samples"]:
        # Without the generator's noise, every run gives the same audio.
        config = SynthesisConfig(length_scale=length_scale, noise_scale=0, noise_w_scale=0)
        chunks = [chunk.audio_float_array for chunk in voice.synthesize(sentence, config)]
        return soxr.resample(np.concatenate(chunks), voice.config.sample_rate, SAMPLE_RATE)

    length_scale = 1.0
    for _ in range(3):
        length_scale *= 0.98 * N_SAMPLES / len(at_pace(length_scale))
    speech = at_pace(length_scale)[:N_SAMPLES]
    return np.pad(speech, (0, N_SAMPLES - len(speech))) / speech.std()


def play_in_room(
    dry: Float[np.ndarray, "sources samples"],
) -> Float[np.ndarray, "sources channels samples"]:
    absorption, max_order = pra.inverse_sabine(REVERBERATION_SECONDS, ROOM_METRES)
    room = pra.ShoeBox(
        ROOM_METRES, fs=SAMPLE_RATE, materials=pra.Material(absorption), max_order=max_order
    )
    room.add_microphone_array(np.transpose(MICROPHONES))
    for position, voice in zip(TALKERS, dry, strict=True):
        room.add_source(position, signal=voice)
    return room.simulate(return_premix=True)[..., :N_SAMPLES]


def main() -> None:
    dry = np.stack([speak(*voice) for voice in SENTENCES.items()])
    images = play_in_room(dry)
    images *= PEAK / np.abs(images.sum(axis=0)).max()
    dry *= PEAK / np.abs(dry).max()
    soundfile.write(DEMO_AUDIO / "dry.flac", dry.T, SAMPLE_RATE)
    for number, image in enumerate(images, start=1):
        soundfile.write(DEMO_AUDIO / f"image_{number}.flac", image.T, SAMPLE_RATE)


if __name__ == "__main__":
    main()
