from torchdpp.structures.labels import bare_structure as bare_structure  # FORWARD
