"""`testbed reproduce`."""

from testbed.cli.options import Address, Json, OutFolder, RuntimeOption, Seed
from testbed.cli.printing import print_json, print_table, say


def command(
    out: OutFolder = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Redo the CuSum-AC paper's three plots, and check its claims."""
    from testbed.api.reproduce import reproduce
    from testbed.report.paper_page import LEAD, PAGE, claims_table

    result = reproduce(out, seed=seed, runtime=runtime, address=address, progress=True)
    if as_json:
        print_json(result.to_dict())
    else:
        say(f"{LEAD}\n")
        print_table(claims_table(result))
        say(
            f"\nThe plots and tables are in {out / PAGE}."
            if out
            else "\n--out DIR writes the plots and tables."
        )
