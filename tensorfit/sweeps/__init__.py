"""The alternating sweep over the cores of a train, and the local problems that it solves."""
