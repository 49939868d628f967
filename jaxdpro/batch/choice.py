"""Which test a batch runs, and the options that it has no use for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdpro._errors import InputError, check_choice
from jaxdpro._options import Options, TestName, choices


class _Test(NamedTuple):
    plural: str
    unused: tuple[str, ...]


TESTS = {
    "spec_test": _Test("specification tests", ()),
    "link_test": _Test("link tests", ("kernel", "condition_on")),
    "diagnose": _Test("diagnoses", ("kernel",)),
}


def check_test(test: str, given: Mapping[str, Any]) -> None:
    check_choice("test", test, choices(TestName))
    for name in TESTS[test].unused:
        value = given.get(name)
        if value is not None and not (name == "kernel" and value == Options.kernel):
            raise InputError(f'`{name}` has no effect with test="{test}". Leave it out.')
