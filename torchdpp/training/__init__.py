"""The DataModule, re-selection and the active-learning loop."""
