"""Training the speech network, from folders of speech and noise."""
