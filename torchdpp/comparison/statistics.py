from torchdpp.comparison.judges import errors as errors  # FORWARD
