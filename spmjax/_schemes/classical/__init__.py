"""The textbook schemes for populations with one axis."""
