from torchsem._linalg.bures import bw_squared
from torchsem.errors import *
