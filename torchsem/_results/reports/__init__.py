"""A result for people to read: the summary, and HTML, Word, LaTeX and Excel files."""
