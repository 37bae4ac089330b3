"""Training of the receiver's models on labelled recordings."""
