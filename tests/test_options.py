"""Signatures, flags, config keys and the manual all agree with `Options`."""

import inspect

import pytest
import typer.main

import jaxdpro as jd
from jaxdpro._options import FIELDS, KernelName, choices, help_of
from jaxdpro.cli import config
from jaxdpro.cli.main import app
from jaxdpro.core.kernels import KERNELS
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("function", "unused"),
    [
        (jd.spec_test, {"families"}),
        (jd.link_test, {"families"}),
        (jd.confidence_set, {"families"}),
        (jd.diagnose, set()),
        (jd.refine, set()),
        (jd.single_index_test, {"method", "families"}),
    ],
)
def test_a_test_takes_each_option_with_its_type_and_default(function, unused):
    parameters = inspect.signature(function).parameters
    assert FIELDS.keys() - parameters.keys() == unused
    for name in FIELDS.keys() - unused:
        declared, taken = FIELDS[name], parameters[name]
        assert (taken.annotation, taken.default) == (declared.type, declared.default)


@pytest.mark.parametrize("function", [jd.core.cvm_test, jd.treatment_effects, jd.simulate])
def test_other_functions_share_the_defaults(function):
    parameters = inspect.signature(function).parameters
    shared = (FIELDS.keys() & parameters.keys()) - {"level_weights", "kernel"}  # arrays there
    assert shared
    assert all(parameters[name].default == FIELDS[name].default for name in shared)


@pytest.mark.parametrize("name", FIELDS)
def test_an_option_is_a_flag_a_key_and_a_row_of_the_manual(name):
    flags = {flag.name: flag for flag in typer.main.get_command(app).commands["test"].params}
    assert (flags[name].default, flags[name].help) == (FIELDS[name].default, help_of(name))
    assert name in config.ModelKeys.model_fields.keys() & config.StudyKeys.model_fields.keys()
    rows = (ROOT / "docs/tests.md").read_text("utf-8").partition("## Options")[2].splitlines()
    (row,) = (row for row in rows if row.startswith("|") and f"`{name}`" in row.split("|")[1])
    assert name == "method" or all(f'"{choice}"' in row for choice in choices(FIELDS[name].type))


def test_every_kernel_that_can_be_named_exists():
    assert {*KERNELS, "propensity"} == set(choices(KernelName))
