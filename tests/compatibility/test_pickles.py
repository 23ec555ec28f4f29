"""The pickles of every release load, and new pickles name only public paths."""

import io
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone

import sidefill
from sidefill.serialization.migrations.class_paths import RELEASED_CLASSES
from tests.compatibility.archives import read_members
from tests.compatibility.fixtures import FIXTURE_ROOT, assert_contains, find_files, find_fixtures

FIXTURES = find_fixtures("objects.pickle")


class RecordingUnpickler(pickle.Unpickler):
    """Records the sidefill class paths that a pickle names."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.class_paths = set()

    def find_class(self, module, name):
        if module.startswith("sidefill"):
            self.class_paths.add(f"{module}.{name}")
        return super().find_class(module, name)


class TableOnlyUnpickler(pickle.Unpickler):
    """Resolves classes as if no released internal path existed any more."""

    def find_class(self, module, name):
        if module.startswith("sidefill.") and module != "sidefill.sklearn":
            return pkgutil.resolve_name(RELEASED_CLASSES[module][name])
        return super().find_class(module, name)


def load_objects(fixture, unpickler_type=pickle.Unpickler, filename="objects.pickle"):
    with (FIXTURE_ROOT / fixture / filename).open("rb") as file:
        return unpickler_type(file).load()


def read_saved_members(result, path):
    result.save(path)
    metadata, arrays = read_members(path.read_bytes())
    return metadata, {key: (array.shape, array.tobytes()) for key, array in arrays.items()}


@pytest.mark.parametrize("unpickler_type", [pickle.Unpickler, TableOnlyUnpickler])
@pytest.mark.parametrize("fixture", FIXTURES)
def test_pickled_objects_give_recorded_values(fixture, unpickler_type, tmp_path):
    results, estimate, (imputer, x, expected), *_ = load_objects(fixture, unpickler_type)
    for result, path in zip(results, find_files(fixture, "results"), strict=False):
        expected_members = read_saved_members(sidefill.Result.load(path), tmp_path / "file.npz")
        assert read_saved_members(result, tmp_path / "pickle.npz") == expected_members
    assert type(estimate) is sidefill.Estimate
    assert results[0].fitted().upper.to_numpy() == pytest.approx(estimate.upper.to_numpy())
    pd.testing.assert_frame_equal(pd.DataFrame(imputer.transform(x)), pd.DataFrame(expected))


@pytest.mark.parametrize("unpickler_type", [pickle.Unpickler, TableOnlyUnpickler])
def test_format_1_pickles_match_their_files(unpickler_type, tmp_path):
    """a45478c loaded the results of the fixture `format1`, and pickled them."""
    results, estimate, summary = load_objects("format1_pickles", unpickler_type, "results.pickle")
    for result, path in zip(results, find_files("format1", "results"), strict=True):
        expected_members = read_saved_members(sidefill.Result.load(path), tmp_path / "file.npz")
        assert read_saved_members(result, tmp_path / "pickle.npz") == expected_members
    assert type(estimate) is sidefill.Estimate
    assert results[0].fitted().upper.to_numpy() == pytest.approx(estimate.upper.to_numpy())
    assert estimate.median.empty
    assert summary.sigma == results[0].sigma
    assert results[1].validation.scores.keys() == {"bilinear", "latent"}


@pytest.mark.parametrize("fixture", ["format2_pickles", "format3_released"])
def test_pickled_replies_match_their_result(fixture):
    [result, *_], _, _, objects = load_objects(fixture)
    assert type(objects["patterns"]) is sidefill.Biplot
    pd.testing.assert_frame_equal(objects["patterns"].rows.mean, result.patterns().rows.mean)
    summary = objects["summary"]
    assert summary.continued is False  # a field that d27384f lacks
    assert_contains(
        result.summary().model_dump(), summary.model_dump(exclude={"purpose", "issues"})
    )
    first, second = ({"rows": row_id, "columns": "a"} for row_id in ("line01", "line02"))
    assert objects["contrast"].mean == pytest.approx(result.contrasts(first, second).mean)


def test_every_released_class_path_resolves():
    for module, targets in RELEASED_CLASSES.items():
        for name, target in targets.items():
            assert isinstance(pkgutil.resolve_name(target), type)
            assert isinstance(pkgutil.resolve_name(f"{module}:{name}"), type)


def test_new_pickles_name_only_public_paths():
    [result], estimate, (imputer, x, expected), objects = load_objects("format3_released")
    originals = result, estimate, objects["patterns"], imputer, objects["unfitted_imputer"]
    unpickler = RecordingUnpickler(pickle.dumps(originals))
    result_copy, _, _, imputer_copy, unfitted_copy = unpickler.load()
    public_names = ("Result", "Estimate", "Biplot", "sklearn.Imputer")
    assert unpickler.class_paths == {f"sidefill.{name}" for name in public_names}
    assert result_copy.completed().upper.equals(result.completed().upper)
    private_keys = {key for key in imputer.__getstate__() if key.startswith("_")}
    assert private_keys == {
        "_examples",
        "_seeds",
        "_empty_features",
        "_incomplete_features",
        "_constants",
    }
    pd.testing.assert_frame_equal(imputer_copy.transform(x), expected)
    assert unfitted_copy.statistic == "median"
    assert clone(imputer_copy).keep_empty_features
    assert len(imputer_copy.get_feature_names_out()) == x.shape[1]


@pytest.mark.slow
def test_fresh_process_loads_pickles_after_classes_are_renamed(tmp_path):
    """In a copy of the package, rename a class in its module, and move a subpackage."""
    package = tmp_path / "sidefill"
    shutil.copytree(Path(sidefill.__file__).parent, package)
    (package / "core" / "families").rename(package / "core" / "renamed")
    for path in package.rglob("*.py"):
        source = path.read_text("utf-8")
        renamed = source.replace("Description", "RenamedDescription")
        renamed = renamed.replace("sidefill.core.families", "sidefill.core.renamed")
        if renamed != source and path.name != "class_paths.py":  # The others keep their bytecode.
            path.write_text(renamed, "utf-8")
    code = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    with open(path, 'rb') as file:\n"
        "        print(pickle.load(file)[0][0].completed().mean.index[0])\n"
        "print(sys.modules['sidefill'].__file__)"
    )
    paths = [FIXTURE_ROOT / fixture / "objects.pickle" for fixture in FIXTURES]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output(
        [sys.executable, "-c", code, *paths], cwd=tmp_path, env=environment, text=True
    )
    assert output.splitlines() == [*["line01"] * len(paths), str(package / "__init__.py")]
