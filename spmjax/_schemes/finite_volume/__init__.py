"""Conservative, positive finite volumes for every kind of flow."""
