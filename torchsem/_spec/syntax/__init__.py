"""From lavaan's model text to statements."""
