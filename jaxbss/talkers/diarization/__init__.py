"""Who speaks when, from voice and place together.

The plan is that of Cord-Landwehr et al., "Spatio-spectral diarization of meetings by combining
TDOA-based segmentation and speaker embedding-based clustering", arXiv:2506.16228. The cues, and
the fitted classifiers that weigh them, are our own.
"""
