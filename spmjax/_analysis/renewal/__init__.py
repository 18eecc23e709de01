"""Analysis by life histories and the renewal equation, where individuals enter at points."""
