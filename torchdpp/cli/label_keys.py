from torchdpp.cli.outputs import label_keys_in_words as label_keys_in_words  # FORWARD
