"""What an `SEMModule` holds: its Parameters, how it codes its inputs, and their stored form."""
