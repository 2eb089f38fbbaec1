"""`python -m torchsem.lightning`."""

from torchsem.lightning import main

if __name__ == "__main__":
    main()
