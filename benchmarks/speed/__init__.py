"""Times as ratios to peers in one run. `make bench` runs the `WORKLOADS` of `workloads.py`."""
