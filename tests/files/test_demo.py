import numpy as np

from jaxbss.files.demo import DEMO_AUDIO, demo_recording


def test_the_images_add_up_to_an_unclipped_mixture():
    demo = demo_recording()
    assert demo.images.shape == (2, 2, 8 * demo.sample_rate)
    assert demo.dry.shape == (2, 8 * demo.sample_rate)
    np.testing.assert_array_equal(demo.images.sum(axis=0), demo.mixture)
    assert np.abs(demo.mixture).max() < 1


def test_both_talk_in_every_second():
    power = (demo_recording().images[:, 0].reshape(2, 8, -1) ** 2).mean(axis=-1)
    assert power.min() > 0.1 * power.mean()


def test_the_bundle_is_under_a_megabyte():
    assert sum(path.stat().st_size for path in DEMO_AUDIO.iterdir()) < 1_000_000
