"""Draw docs/images/bid.png: an owner holds back to the edge of a step in its residual demand."""

import sys

import pybilevel as pb

case = pb.example("pjm")
result = pb.solve_bidding(case, "vpp")
figure = pb.plot.offers(result, case)
figure.set_size_inches(7, 3.2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bid.png", dpi=110)
