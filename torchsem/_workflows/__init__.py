"""Public functions that run several fits to answer one question, such as how many factors."""
