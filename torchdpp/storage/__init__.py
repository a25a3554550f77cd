"""What is kept on disk: whole files, the folders of long runs, and checkpoints."""
