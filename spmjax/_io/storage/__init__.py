"""Saves results and loads them again.

`kinds` gives each class the names under which it is stored. `absent` stands in for what holds
code, and `answers` for the results that compute their answers from the model.
"""
