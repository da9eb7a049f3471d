import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives.errors import InputError
from cls_derivatives.inputs.text import load_yaml, load_yaml_documents, read_text

ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_encoding_gives_the_same_text(tmp_path, encoding, newline):
    text = "title: µ ± 1\nvalue: 3\n"
    (tmp_path / "a").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_unreadable_files_are_refused(tmp_path):
    (tmp_path / "a").write_bytes(b"root\0 and more")
    for name, limit, cause in [
        ("a", 99, "not a text"),
        ("a", 5, "larger"),
        ("b", 99, "not exist"),
        ("", 99, "read"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, limit)


def test_scalars_mean_what_a_physicist_expects():
    values = load_yaml("[1e-9, 1E3, -.5, 010, 1_000, no, '1', 1:30, True, ~]", "a")
    assert values == [1e-9, 1000.0, -0.5, 10, 1000, "no", "1", "1:30", True, None]


def test_merges_and_documents():
    assert load_yaml("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}", "a")["b"] == {"x": 1, "y": 3}
    assert load_yaml_documents("a: 1\n---\nb: 2", "a") == [{"a": 1}, {"b": 2}]


_LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1},' * 9}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\na: 2", "line 2: the key 'a' appears twice"),
        ("[" * 100_000, "nest"),
        ("[" * 65 + "]" * 65, "limit of 64 levels"),
        (_LAUGHS, "aliases expand"),
        ("a: &a [*a]", "no finished anchor"),
        ("a: !!python/object:collections.Counter {}", "tag"),
        ("a:\n\tb: 1", "not tabs"),
        ("a: 1\n---\nb: 1", "2 YAML documents"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_yaml_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        load_yaml(text, "a")


_WORDS = st.text(st.characters(max_codepoint=0x2000))
_LEAVES = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | _WORDS
)


@given(st.recursive(_LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text("abc"), inner)))
def test_json_reads_back(value):
    assert load_yaml(json.dumps(value), "a") == value


@given(st.text("ab1e.:-[]{}&*!<,'\" \n\t\x01"))
def test_any_text_is_read_or_refused_in_one_line(text):
    try:
        load_yaml(text, "a")
    except InputError as error:
        assert "\n" not in str(error)
