# The search for doctests would import these, and so register the device in the suite's process.
collect_ignore = ["checks.py", "simulated.py"]
