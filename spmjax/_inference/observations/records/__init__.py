"""Data with a record for each individual, whose likelihood comes from the rates along its life."""
