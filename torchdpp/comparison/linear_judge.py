from torchdpp.comparison.judges import LinearJudge as LinearJudge  # FORWARD
