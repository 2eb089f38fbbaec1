"""A result for people to read: the summary, and HTML, LaTeX and Excel files."""
