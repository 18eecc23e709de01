"""From rows of text to records of sample, size and count."""
