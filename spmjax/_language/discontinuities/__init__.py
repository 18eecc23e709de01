"""Where a model's functions jump, read from how they are written."""
