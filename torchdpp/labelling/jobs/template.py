from torchdpp.labelling.jobs.sending import Template as Template  # FORWARD
