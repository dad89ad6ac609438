import numpy as np

from jaxbss.io.audio import DEMO_AUDIO, demo_recording


def spectra(x):
    return np.fft.rfft(x, 2**18)


def test_each_image_is_its_own_dry_voice_in_a_room():
    demo = demo_recording()
    assert demo.images.shape == (2, 2, 8 * demo.sample_rate)
    assert demo.dry.shape == (2, 8 * demo.sample_rate)
    dry, images = spectra(demo.dry)[:, None, None], spectra(demo.images)[None]
    floor = 1e-6 * np.mean(abs(dry) ** 2)
    responses = np.fft.irfft(images * dry.conj() / (abs(dry) ** 2 + floor))
    # A room's response is short. What turns one voice into another is not.
    early = np.sum(responses[..., :4000] ** 2, axis=-1) / np.sum(responses**2, axis=-1)
    assert early[[0, 1], [0, 1]].min() > 0.8 and early[[0, 1], [1, 0]].max() < 0.1


def test_the_talkers_stand_on_opposite_sides_of_an_unclipped_pair_of_microphones():
    demo = demo_recording()
    left, right = spectra(demo.images).swapaxes(0, 1)
    lags = np.fft.fftshift(np.fft.irfft(np.sign(right * left.conj())), -1).argmax(-1) - 2**17
    # Sound takes under 5 samples to cross their 10 cm.
    assert 0 < lags[0] < 5 and -5 < lags[1] < 0
    assert 0.5 < np.abs(demo.mixture).max() < 1


def test_both_talk_in_every_second():
    power = (demo_recording().images[:, 0].reshape(2, 8, -1) ** 2).mean(axis=-1)
    assert power.min() > 0.1 * power.mean()


def test_the_bundle_is_under_a_megabyte():
    assert sum(path.stat().st_size for path in DEMO_AUDIO.iterdir()) < 1_000_000
