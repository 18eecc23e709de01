"""What a model expects of each kind of data."""
