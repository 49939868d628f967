"""A checkpoint resumes only the very same study, and never ends one."""

import json
import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from configs import designs
from tests.helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:.*may be unreliable")
SAMPLE = designs.logit(100, 2)[1]


def study(sample=SAMPLE, reps=64, **options):
    return jd.simulate(jd.Logit(), sample, reps=reps, n_boot=99, **options)


def own_rival(key, y, x, theta):
    return jax.random.uniform(key) * y.mean(dtype=float)


def clustered(key):
    return *SAMPLE(key), {"clusters": jnp.arange(100) // 2}


def changed_in_one_replication(key):
    y, x = SAMPLE(key)
    return y, x.at[0, 0].add(0.01 * (key == jax.random.fold_in(jax.random.key(0), 40)))


@pytest.mark.parametrize(
    ("sample", "words"),
    [(clustered, "other data for `clusters`"), (changed_in_one_replication, "other data for `x`")],
)
def test_other_data_are_refused(sample, words, tmp_path):
    path = tmp_path / "study.jsonl"
    study(checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(jd.InputError, match=words):
        study(sample, checkpoint=path)
    assert path.read_bytes() == stored
    assert_array_equal(study(reps=80, checkpoint=path).pvalues, study(reps=80).pvalues)
    assert [json.loads(line)["first"] for line in path.read_text().splitlines()[1:]] == [0, 32, 64]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("checkpoint-*")), ids=lambda path: path.name)
def test_every_releases_checkpoint_opens_whole(path):
    header, *blocks = map(json.loads, path.read_text("utf-8").splitlines())
    found = jd.read_result(path)
    assert isinstance(found, jd.BatchResult)
    for block in blocks:
        own = slice(block["first"], block["first"] + len(block["pvalues"]))
        for name in block.keys() & {"pvalues", "statistics", "thetas", "std_errors"}:
            assert_array_equal(getattr(found, name)[own], np.array(block[name], float))
        if "rivals" in block:
            assert_array_equal(np.asarray(found.rivals)[own], block["rivals"])
    assert (~found.failed).sum() == sum(len(block["pvalues"]) for block in blocks)
    assert found.to_dict()["options"]["n_boot"] == header["settings"]["n_boot"]
    assert "Logit" in str(found)
    json.dumps(found.to_dict())


@pytest.mark.parametrize("name", ["checkpoint-1.jsonl", "checkpoint-1-checksums.jsonl"])
def test_one_made_by_another_method_is_never_extended(name, tmp_path):
    path = shutil.copy(FIXTURES / name, tmp_path / "study.jsonl")
    with pytest.raises(jd.InputError, match=r"another method.*read_result"):
        study(checkpoint=path)
    assert path.read_bytes() == (FIXTURES / name).read_bytes()


def test_a_checkpoint_reads_as_the_study_that_wrote_it(tmp_path):
    whole = study(reps=96, checkpoint=tmp_path / "study.jsonl")
    found = jd.read_result(tmp_path / "study.jsonl")
    assert found.to_dict()["pvalues"] == whole.to_dict()["pvalues"]
    assert found.summary().equals(whole.summary())
    lines = (tmp_path / "study.jsonl").read_text().splitlines(keepends=True)
    kept = [line for line in lines if json.loads(line).get("first") != 32]
    (tmp_path / "study.jsonl").write_text("".join(kept) + lines[-1][:50])
    holed = jd.read_result(tmp_path / "study.jsonl")
    assert_array_equal(np.flatnonzero(holed.failed), np.arange(32, 64))
    assert_array_equal(holed.pvalues[64:], whole.pvalues[64:])


def test_one_with_uncorrected_errors_is_not_mixed_with_corrected_ones(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-1-names.jsonl", tmp_path / "study.jsonl")
    with pytest.raises(jd.InputError, match=r"method now gives other results.*read_result"):
        study(checkpoint=path)
    assert np.isinf(jd.read_result(path).df).all()


def test_stored_estimates_and_rivals_resume_and_other_rivals_are_refused(tmp_path):
    path = tmp_path / "study.jsonl"
    study(reps=32, checkpoint=path, rivals={"own": own_rival})
    stored = path.read_bytes()
    for rivals, words in (
        (None, r"rivals was \['own'\] and is now None"),
        ({"own": lambda *given: own_rival(*given) / 2}, "a rival now gives other p-values"),
    ):
        with pytest.raises(jd.InputError, match=words):
            study(checkpoint=path, rivals=rivals)
    assert path.read_bytes() == stored
    resumed, whole = (study(checkpoint=p, rivals={"own": own_rival}) for p in (path, None))
    for name in ("pvalues", "thetas", "std_errors", "df", "rivals"):
        assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_same_model_in_other_parameters_is_refused(tmp_path):
    def run(scale):
        model = jd.Propensity(lambda b, x: jax.nn.sigmoid(scale * x @ b), np.zeros(2))
        return jd.simulate(model, SAMPLE, reps=32, n_boot=99, checkpoint=tmp_path / "study.jsonl")

    run(1.0)
    with pytest.raises(jd.InputError, match="now gives other results"):
        run(2.0)


def test_a_full_disk_warns_and_loses_no_result(tmp_path, monkeypatch):
    path = tmp_path / "study.jsonl"
    study(reps=32, checkpoint=path)

    def refuse(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(jd.JaxdproWarning) as caught:
        patch.setattr(os, "fsync", refuse)
        found = study(reps=96, checkpoint=path)
    assert sum("study.jsonl': No space left" in str(said.message) for said in caught) == 1
    assert_array_equal(found.pvalues, study(reps=96).pvalues)
    assert_array_equal(study(reps=96, checkpoint=path).pvalues, found.pvalues)


def test_a_sample_that_cannot_use_its_key_is_told_how_to():
    def sample(key):
        return np.random.default_rng(key).normal(size=(2, 100))

    with pytest.raises(jd.InputError, match=r"`sample` failed: .*key_data\(key\)"):
        study(sample)


def test_blank_lines_are_passed_over_and_a_quoted_version_is_named(tmp_path):
    header, block = (FIXTURES / "checkpoint-1-rivals.jsonl").read_text("utf-8").splitlines()
    path = tmp_path / "edited.jsonl"
    path.write_text(f"{header}\n \n{block}\n\n", "utf-8")
    found = jd.read_result(path)
    assert found.pvalues[~found.failed].tolist() == json.loads(block)["pvalues"]
    path.write_text(f"{header}\r\n{block}", "utf-8-sig")
    assert_array_equal(jd.read_result(path).pvalues, found.pvalues)
    path.write_text(json.dumps(json.loads(header) | {"format_version": "1"}) + "\n", "utf-8")
    with pytest.raises(jd.InputError, match="without quotes"):
        jd.read_result(path)
