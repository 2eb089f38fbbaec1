"""What a fit returns: tables, the summary and pictures."""
