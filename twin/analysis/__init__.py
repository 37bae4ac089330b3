"""Analysis of a received recording: segmentation, heart rate, rhythm and classification."""
