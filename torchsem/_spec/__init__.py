"""Model syntax or masks, turned into an immutable parameter table. Nothing here imports torch.

`syntax` reads model syntax into statements, and `parsed` checks and merges them. A `ModelSpec`
holds both. `defaults.build_table` then adds what the syntax leaves unsaid and numbers the free
parameters, which gives the `ParameterTable` that the other layers read.
"""
