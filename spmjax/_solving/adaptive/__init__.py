"""The time loop that chooses its own steps and estimates its own error, inside the program."""
