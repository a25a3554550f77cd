from torchdpp.reports.explorer import chemiscope_file as chemiscope_file  # FORWARD
