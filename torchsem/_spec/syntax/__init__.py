"""Parsing of lavaan's model syntax.

`lexer` cuts the syntax into tokens, and `parser` turns those into the classes of `statements`.
`expression` parses and evaluates the arithmetic in definitions, constraints and modifiers.
"""
