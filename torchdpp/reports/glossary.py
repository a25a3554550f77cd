from torchdpp.reports.frames import OF_THE_MAP as OF_THE_MAP  # FORWARD
