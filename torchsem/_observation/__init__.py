"""Observation models: how the data's columns become the model's variables.

`base.ObservationModel` is the interface, and serves plain continuous rows itself. Each folder here
is another kind of data. `kinds` lists them, and `capabilities` says what each can be used for.
"""
