"""How generated tables are read, and whether all that a release read rightly is still read.

python -m benchmarks.regression.tables [--count 20000] [--stream 2] [--show 0]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter

from benchmarks.common.checkout import ROOT, package
from benchmarks.common.tables import markdown

RELEASES = ("61aaec6", "4b1fa7e")
OUTCOMES = {
    "right": "right with no flag",
    "flag": "refused, naming a flag that works",
    "noted": "misread, with a note",
    "refused": "refused otherwise",
    "misread": "misread in silence",
}


def measure(options):
    sys.path.insert(0, str(ROOT / "tests/support"))
    from written_tables import settled, write_case

    with tempfile.TemporaryDirectory() as folder:
        cases = (write_case((options.stream, i), folder) for i in range(options.count))
        return [[*settled(case), case.about] for case in cases]


def under(revision):
    with package(revision) as (_, environment):
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--measure"]
        return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--stream", type=int, default=2, help="the rules were made on 0 and 1")
    parser.add_argument("--show", type=int, default=0, help="so many of the cases that went wrong")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        json.dump(measure(options), sys.stdout)
        sys.exit()
    found = {"now": measure(options)} | {revision: under(revision) for revision in RELEASES}
    counts = [Counter(case[0] for case in cases) for cases in found.values()]
    body = [[words, *(count[name] for count in counts)] for name, words in OUTCOMES.items()]
    lost = [
        [i for i, case in enumerate(cases) if case[0] == "right" != found["now"][i][0]]
        for cases in found.values()
    ]
    print(markdown(["", *found], [*body, ["right then, and not now", *map(len, lost)]]))
    wrong = [i for i, case in enumerate(found["now"]) if case[0] in ("misread", "refused")]
    for i in [*lost[1], *lost[2], *wrong][: options.show]:
        print(i, *found["now"][i])
