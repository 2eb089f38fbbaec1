"""Path diagrams and plots."""
