"""The on-device classifier, which labels audio with a neural network or k-nearest neighbours."""
