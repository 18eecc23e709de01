"""One file or folder a scheme, behind the protocol in `base.py`."""
