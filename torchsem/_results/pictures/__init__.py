"""Path diagrams and plots of results.

`diagram` chooses what a path diagram shows, and writes the files. `diagram_places` positions its
variables, and `diagram_layout` its arrows and numbers, as the types of `diagram_scene`. `plots` has
the charts that matplotlib draws.
"""
