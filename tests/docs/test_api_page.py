"""docs/api.md names everything that is public."""

import inspect
import re
from pathlib import Path

import expcore.penalty
import expmip
from expmip._base._options import Options
from expmip._base._status import Status

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")


def test_every_name_keyword_option_and_field_is_described():
    result = expmip.minimize(sum, [(0, 1)], integrality=True, polish=False)
    names = {*expmip.__all__, *expmip.plot.__all__, *expcore.penalty.__all__}
    names |= {*result, *result.trace[0], *vars(Options())}
    for function in expmip.minimize, expmip.direct, expmip.exact_penalty:
        names |= set(inspect.signature(function).parameters)
    assert names - set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", PAGE)))) == set()


def test_every_status_is_described():
    assert list(map(int, re.findall(r"^\| (\d+) \|", PAGE, re.MULTILINE))) == list(Status)
