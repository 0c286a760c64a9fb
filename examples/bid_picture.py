"""Draw docs/images/bid.png: an owner holds back to the edge of a step in its residual demand."""

import sys

import pybilevel as pb

case = pb.example("pjm", scenarios=1)
result = pb.solve_bidding(case, "vpp", gap=0.001)
figure = pb.plot.offers(result, case)
figure.set_size_inches(7, 3.2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bid.png", dpi=110)
print(
    f"{result.attrs['objective']:,.0f} $, which is {result.attrs['gain']:,.0f} $ more than at cost"
)
