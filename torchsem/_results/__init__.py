"""What a fit returns: the result classes, and their tables, summaries, reports and pictures."""
