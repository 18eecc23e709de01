"""What computations return."""
