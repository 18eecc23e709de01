"""What a plain call does on the host to choose a scheme and its grid."""
