"""The scripts behind the manual's figures, in a folder for each subject."""
