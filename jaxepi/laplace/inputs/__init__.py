"""What a user hands to either engine, made safe to compute with.

`arrays` converts and copies the data. `surroundings` notices when a function's globals have changed, and
`tracing` explains why a function cannot be traced or differentiated. `indices` and `gaps` check the data
against the traced function.
"""
