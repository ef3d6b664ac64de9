"""Settings and array files that would need more memory than they should."""

import tomllib
import tracemalloc
import zipfile

import numpy as np
import pytest

from tdmfe_neo import TdmfeError
from tdmfe_neo.support import array_files
from tdmfe_neo.support.settings import check_toml_keys


@pytest.mark.parametrize("place", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", 'x = """a""""\n{} = 1'])
@pytest.mark.parametrize("part", ["a.", '"a\\"" . ', "'#'\t."])
def test_a_long_toml_key_is_refused_in_little_memory(place, part):
    text = "# It's a comment.\n" + place.format(part * 40_000 + "a")
    tracemalloc.start()
    try:
        with pytest.raises(TdmfeError, match=r"line [23].*nested more than 16 deep"):
            check_toml_keys(text)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("place", ["# {}", 'x = "\\"{}"', "x = '{}'", 'x = """\n"\n{}"""', "x = '''\n'\n{}'''"])
def test_dots_in_comments_strings_and_numbers_are_no_keys(place):
    text = place.format("a." * 40) + f"\ny = {[0.5] * 40}\n" + "k." * 15 + "k = 1"
    assert "y" in tomllib.loads(text)
    check_toml_keys(text)


@pytest.mark.parametrize("dtype", ["i1", "i2", "f8"])
def test_the_limit_of_an_npz_file_counts_values_of_any_width(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(array_files, "_MAX_LOADED_VALUES", 1000)
    np.savez(tmp_path / "a.npz", adc=np.ones((30, 20), dtype), arl=np.ones(400, dtype), notes=np.array(["x"] * 2000))
    assert {name: array.shape for name, array in array_files.open_arrays(tmp_path / "a.npz").items()} == {
        "adc": (30, 20),
        "arl": (400,),
    }
    np.savez(tmp_path / "b.npz", adc=np.ones((30, 20), dtype), arl=np.ones(401, dtype))
    with pytest.raises(TdmfeError, match="1001 values"):
        array_files.open_arrays(tmp_path / "b.npz")


def test_an_npz_file_over_2_to_the_27_values_is_refused_by_its_header_alone(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("adc.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (2**27 + 1,)})
    with pytest.raises(TdmfeError, match=f"limit is {2**27}"):
        array_files.open_arrays(tmp_path / "a.npz")
