from torchdpp.potentials.contract import evaluate_frames as evaluate_frames  # FORWARD
