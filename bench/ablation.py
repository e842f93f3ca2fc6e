"""What each part of expmip earns: both suites again with one setting changed at a time."""

import argparse

import coco
import harness
import minlplib

SEARCHES = ("sqp", "milp", "lattice", "priced", "stencil", "lines", "cma")
VARIANTS = {
    "defaults": [],
    "no local search": ["polish=False"],
    **{f"no {search}": [f"without={search}"] for search in SEARCHES},
    "log penalty": ["penalty=log"],
    "no penalty": ["without=penalty"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_results_flag(parser)
    minlplib.add_problem_flags(parser)
    coco.add_problem_flags(parser)
    suites = [minlplib.SUITE, coco.SUITE]
    parser.add_argument("--suites", nargs="+", choices=suites, default=suites)
    parser.add_argument(
        "--variants",
        nargs="+",
        default=list(VARIANTS),
        metavar="VARIANT",
        help=f"'NAME: KEY=VALUE KEY=VALUE', or one of {list(VARIANTS)}",
    )
    parser.add_argument("--resume", action="store_true", help="reuse stored results")
    parser.set_defaults(first=True)
    args = parser.parse_args()

    variants = {}
    for variant in args.variants:
        name, colon, settings = variant.partition(":")
        if not colon and name not in VARIANTS:
            parser.error(f"no such variant: {name}")
        variants[name] = settings.split() if colon else VARIANTS[name]

    header = ["variant"]
    if minlplib.SUITE in args.suites:
        header += minlplib.SUMMARY_HEADER
    if coco.SUITE in args.suites:
        header += ["COCO", *(f"n = {n}" for n in args.dimensions)]
    harness.print_table(header, [[name, *scores(s, args)] for name, s in variants.items()])


def scores(settings: list[str], args: argparse.Namespace) -> list[object]:
    row: list[object] = []
    if minlplib.SUITE in args.suites:
        row += minlplib.summary(list(minlplib.run_suite("expmip", settings, args, args.resume)))
    if coco.SUITE in args.suites:
        records = coco.run_suite("expmip", settings, args, args.resume)
        row += [coco.score(records), *(coco.score(records, n=n) for n in args.dimensions)]
    return row


if __name__ == "__main__":
    main()
